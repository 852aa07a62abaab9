"""This module evaluates the coefficients C of the pair polynomial at a point, and their derivatives.

They are constants plus multiples of three *profiles* around each nucleus: `z^4`, `z^16` and `z^64`, with
`z = max(1 - |x|^2 / reach^2, 0)`. The first ends with three continuous derivatives. As for a Gaussian, R_n
stands for `(2 d/d|x|^2)^n` of a profile, so that `grad R_n = x R_(n+1)`.

An array of coefficients is (spin, electron, n), and `i` is the electron's index in it.
"""

from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.qmc.simd.algebra import add_outer, add_to, dot, plus, times, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector, if_less
from aiida_vmclagrange.engines.qmc.wavefunction.jastrow_tables import PairPolynomial
from aiida_vmclagrange.model.record import Array

# The first axis of an array of derivatives has the value, the gradient's three components and the Laplacian.
VALUE, GRADIENT, LAPLACIAN = 0, 1, 4
# A smaller number's fourth power counts as zero, since subnormal numbers would be slow.
_NEGLIGIBLE = 1e-4


@inlined
def _fourth_power(z: Lanes) -> Lanes:
    square = if_less(z, _NEGLIGIBLE, 0.0, z * z)
    return square * square


@inlined
def _lowered(profiles: Vector, scale: Lanes, order: int) -> Vector:
    return (
        (4 - order) * scale * profiles[0],
        (16 - order) * scale * profiles[1],
        (64 - order) * scale * profiles[2],
    )


@inlined
def profiles_at(pair: PairPolynomial, x: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    """Return R_0 to R_3 of the three profiles at the displacement `x` from their nucleus."""
    z = 1 - dot(x, x) * (1 / pair.reach**2)
    wide = _fourth_power(z)
    middle = _fourth_power(wide)
    values, scale = (
        (wide, middle, _fourth_power(middle)),
        if_less(z, _NEGLIGIBLE, 0.0, -2 / pair.reach**2 / z),
    )
    first = _lowered(values, scale, 0)
    second = _lowered(first, scale, 1)
    return values, first, second, _lowered(second, scale, 2)


@inlined
def _start(pair: PairPolynomial, out: Array, i: int) -> None:
    for spin in range(2):
        for n in range(out.shape[2]):
            out[spin, i, n] = pair.constants[spin, n]


@inlined
def _add_coupled(couplings: Array, profiles: Vector, out: Array, i: int) -> None:
    for spin in range(2):
        for n in range(out.shape[2]):
            out[spin, i, n] += dot(vector(couplings[spin], n), profiles)


@inlined
def _adjoint(couplings: Array, bar: Array, i: int) -> Vector:
    """Return the adjoints of one atom's profiles, given those of the coefficients."""
    total = times(0 * bar[0, i, 0], (0.0, 0.0, 0.0))
    for spin in range(2):
        for n in range(bar.shape[2]):
            total = plus(total, bar[spin, i, n], vector(couplings[spin], n))
    return total


@routine
def values(boundary: Boundary, pair: PairPolynomial, point: Vector, out: Array, i: int) -> None:
    """Put the coefficients at `point` into `out`."""
    _start(pair, out, i)
    images = boundary.images_within(pair.reach)
    for atom in range(len(pair.centres)):
        nearest = boundary.displacement(point, vector(pair.centres, atom))
        total = profiles_at(pair, nearest)[0]
        for image in range(1, images):
            total = plus(total, 1.0, profiles_at(pair, boundary.image(nearest, image))[0])
        _add_coupled(pair.couplings[atom], total, out, i)


@routine
def derivatives(boundary: Boundary, pair: PairPolynomial, point: Vector, out: Array, i: int) -> None:
    """Put the coefficients at `point`, their gradients and their Laplacians into `out`, which is zero."""
    _start(pair, out[VALUE], i)
    images = boundary.images_within(pair.reach)
    for atom in range(len(pair.centres)):
        nearest = boundary.displacement(point, vector(pair.centres, atom))
        value = a = b = c = laplacian = times(0.0, nearest)
        for image in range(images):
            x = boundary.image(nearest, image)
            r0, r1, r2, _ = profiles_at(pair, x)
            value, laplacian = plus(value, 1.0, r0), plus(plus(laplacian, 3.0, r1), dot(x, x), r2)
            a, b, c = plus(a, x[0], r1), plus(b, x[1], r1), plus(c, x[2], r1)
        totals = value, a, b, c, laplacian
        for kind in range(len(totals)):
            _add_coupled(pair.couplings[atom], totals[kind], out[kind], i)


@routine
def gradient(
    boundary: Boundary,
    pair: PairPolynomial,
    point: Vector,
    seeds: Array,
    i: int,
    nuclei: Array,
    strain: Array,
) -> Vector:
    """Return the gradient by `point` of the sum of `seeds` times the coefficients.

    It adds that sum's derivatives by the nuclei to `nuclei` (atom, 3), and by a strain to `strain` (6,).
    """
    total, images = times(0.0, point), boundary.images_within(pair.reach)
    for atom in range(len(pair.centres)):
        nearest = boundary.displacement(point, vector(pair.centres, atom))
        weights, own = _adjoint(pair.couplings[atom], seeds, i), times(0.0, point)
        for image in range(images):
            x = boundary.image(nearest, image)
            share = times(dot(weights, profiles_at(pair, x)[1]), x)
            own = plus(own, 1.0, share)
            if boundary.has_strain():
                add_outer(strain, share, x)
        add_to(nuclei, atom, -1.0, own)
        total = plus(total, 1.0, own)
    return total


@routine
def pull_back(
    boundary: Boundary, pair: PairPolynomial, point: Vector, bar: Array, i: int, nuclei: Array, strain: Array
) -> Vector:
    """Do what `gradient` does for the sum of the adjoints `bar` times all that `derivatives` gives."""
    total, images = times(0.0, point), boundary.images_within(pair.reach)
    for atom in range(len(pair.centres)):
        nearest, couplings = boundary.displacement(point, vector(pair.centres, atom)), pair.couplings[atom]
        value, laplacian = _adjoint(couplings, bar[VALUE], i), _adjoint(couplings, bar[LAPLACIAN], i)
        a, b = _adjoint(couplings, bar[GRADIENT], i), _adjoint(couplings, bar[GRADIENT + 1], i)
        c, own = _adjoint(couplings, bar[GRADIENT + 2], i), times(0.0, point)
        for image in range(images):
            x = boundary.image(nearest, image)
            _, r1, r2, r3 = profiles_at(pair, x)
            outward = dot(value, r1) + dot(laplacian, plus(times(5.0, r2), dot(x, x), r3))
            outward += dot(x, (dot(a, r2), dot(b, r2), dot(c, r2)))
            share = plus((dot(a, r1), dot(b, r1), dot(c, r1)), outward, x)
            own = plus(own, 1.0, share)
            if boundary.has_strain():
                add_outer(strain, share, x)
        add_to(nuclei, atom, -1.0, own)
        total = plus(total, 1.0, own)
    return total
