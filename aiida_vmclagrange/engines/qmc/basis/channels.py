"""This module evaluates an ECP's channels. The potential of each is a sum of terms `c r^n exp(-a r^2)`."""

from aiida_vmclagrange.engines.qmc.simd.compiled import inlined
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, exp_minus
from aiida_vmclagrange.model.record import Array


@inlined
def radial(terms: Array, r: Lanes, inverse: Lanes) -> tuple[Lanes, Lanes]:
    """Return one channel's potential V(r) and `r dV/dr`, in hartree.

    Args:
        terms: The numbers c, n and a of each term, with shape (term, 3). Terms with c = 0 are padding.
        r: The distance from the nucleus.
        inverse: The value of 1 / r.
    """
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
    """Return `W = sum_l w_l(r) P_l(cosine)`, `r dW/dr` and `dW/d cosine`, with Legendre polynomials P_l.

    `series` has the shape (l, 2), and holds `w_l` and `r dw_l/dr`.
    """
    weight, by_radius, by_cosine = series[0, 0], series[0, 1], 0.0
    lower, legendre, slope = 1.0, cosine, 1.0
    for n in range(1, len(series)):
        weight, by_radius = weight + series[n, 0] * legendre, by_radius + series[n, 1] * legendre
        by_cosine += series[n, 0] * slope
        slope = (n + 1) * legendre + cosine * slope
        lower, legendre = legendre, ((2 * n + 1) * cosine * legendre - n * lower) * (1 / (n + 1))
    return weight, by_radius, by_cosine
