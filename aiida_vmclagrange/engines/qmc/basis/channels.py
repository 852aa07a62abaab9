"""An ECP's semilocal channels: each is a sum of terms `c r^n exp(-a r^2)`, times a Legendre polynomial."""

from aiida_vmclagrange.engines.qmc.simd.compiled import inlined
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, exp_minus
from aiida_vmclagrange.model.record import Array


@inlined
def radial(terms: Array, r: Lanes, inverse: Lanes) -> tuple[Lanes, Lanes]:
    """Its value, and r times its slope. `terms` is (term, [c, n, a])."""
    value = slope = 0.0
    for term in range(len(terms)):
        if terms[term, 0] != 0:
            power, exponent = terms[term, 1], terms[term, 2] * r * r
            size = terms[term, 0] * exp_minus(exponent)
            for _ in range(int(abs(power))):
                size *= r if power > 0 else inverse
            value, slope = value + size, slope + size * (power - 2 * exponent)
    return value, slope


@inlined
def legendre_series(series: Array, cosine: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Its value, r times its derivative by r, and its derivative by the cosine. `series` is (channel, 2)."""
    weight, by_radius, by_cosine = series[0, 0], series[0, 1], 0.0
    lower, legendre, slope = 1.0, cosine, 1.0
    for n in range(1, len(series)):
        weight, by_radius = weight + series[n, 0] * legendre, by_radius + series[n, 1] * legendre
        by_cosine += series[n, 0] * slope
        slope = (n + 1) * legendre + cosine * slope
        lower, legendre = legendre, ((2 * n + 1) * cosine * legendre - n * lower) * (1 / (n + 1))
    return weight, by_radius, by_cosine
