"""This module evaluates y, the variable of the pair polynomial, and its derivatives.

A *jet* is a function of the distance r of two electrons, with its first three derivatives by r. The compiler
leaves out those that a caller does not use.
"""

from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, exp_minus
from aiida_vmclagrange.engines.qmc.wavefunction.jastrow_tables import PADE, PairPolynomial

Jet = tuple[Lanes, Lanes, Lanes, Lanes]


@inlined
def product(a: Jet, b: Jet) -> Jet:
    """Return the jet of the product of two functions."""
    second = a[2] * b[0] + 2 * a[1] * b[1] + a[0] * b[2]
    third = a[3] * b[0] + 3 * (a[2] * b[1] + a[1] * b[2]) + a[0] * b[3]
    return a[0] * b[0], a[1] * b[0] + a[0] * b[1], second, third


@inlined
def _t_of(pair: PairPolynomial, s: Lanes) -> Jet:
    """Return t(s) and its first three derivatives by s."""
    f = pair.f
    if pair.form == PADE:
        t = 1 / (1 + f * s)
        return t, -f * t * t, 2 * f * f * t * t * t, -6 * f * f * f * t * t * t * t
    t = exp_minus(f * s)
    return t, -f * t, f * f * t, -f * f * f * t


@inlined
def variable(boundary: Boundary, pair: PairPolynomial, r: Lanes) -> Jet:
    """Return the jet of y."""
    s, s1, s2, s3 = boundary.effective_distance(r)
    t, t1, t2, t3 = _t_of(pair, s)
    return t - pair.limit, t1 * s1, t2 * s1 * s1 + t1 * s2, (t3 * s1 * s1 + 3 * t2 * s2) * s1 + t1 * s3


@inlined
def by_decay(boundary: Boundary, pair: PairPolynomial, r: Lanes) -> tuple[Lanes, Lanes]:
    """Return dy/d ln F and its derivative by r. This uses that t is a function of F s."""
    s, s1, _, _ = boundary.effective_distance(r)
    _, t1, t2, _ = _t_of(pair, s)
    return s * t1 - pair.limit_slope, (t1 + s * t2) * s1


@inlined
def by_range(boundary: Boundary, pair: PairPolynomial, r: Lanes) -> Jet:
    """Return the jet of dt/d ln R to second order, with R the range of `effective_distance`."""
    s, s1, s2, s3 = boundary.effective_distance(r)
    _, t1, t2, t3 = _t_of(pair, s)
    return product((t1, t2 * s1, t3 * s1 * s1 + t2 * s2, 0.0), (s - r * s1, -r * s2, -s2 - r * s3, 0.0))
