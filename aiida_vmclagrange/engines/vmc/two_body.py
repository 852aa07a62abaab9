"""The two-body term of the Jastrow exponent: its share of the local energy and of its derivatives."""

import numpy as np

from aiida_vmclagrange.engines.vmc.compiled import exp, kernel
from aiida_vmclagrange.engines.vmc.ecp import Quadrature
from aiida_vmclagrange.engines.vmc.wavefunction import PADE, Wavefunction
from aiida_vmclagrange.model.record import Array


@kernel
def pair_function(form: int, f: float, r: float) -> tuple[float, float, float, float]:
    """v(r) and its first three derivatives."""
    if form == PADE:
        s = 1 / (1 + f * r)
        return 0.5 * r * s, 0.5 * s * s, -f * s * s * s, 3 * f * f * s * s * s * s
    decay = 0.5 * exp(-f * r)
    return (0.5 - decay) / f, decay, -f * decay, f * f * decay


@kernel
def _pair_functions(form: int, f: float, radii: Array) -> Array:
    out = np.empty((4, len(radii)))
    for p in range(len(radii)):
        out[0, p], out[1, p], out[2, p], out[3, p] = pair_function(form, f, radii[p])
    return out


@kernel
def add_pair_sums(form: int, f: float, point: Array, others: Array, movers: Array, out: Array) -> None:
    """Add v between `point` (3, lane) and all `others` (electron, 3, lane) but the lane's mover."""
    for j in range(len(others)):
        for p in range(len(out)):
            x, y, z = (
                point[0, p] - others[j, 0, p],
                point[1, p] - others[j, 1, p],
                point[2, p] - others[j, 2, p],
            )
            value = pair_function(form, f, np.sqrt(x * x + y * y + z * z))[0]
            out[p] += 0.0 if movers[p] == j else value


@kernel
def _pull_back_pair_sums(
    form: int, f: float, points: Array, others: Array, movers: Array, seeds: Array
) -> tuple[Array, Array]:
    bar_points, bar_others, pull = np.zeros(points.shape), np.zeros(others.shape), np.empty(len(movers))
    for q in range(len(points)):
        point = points[q]
        for j in range(len(others)):
            other = others[j]
            for p in range(len(movers)):
                x, y, z = point[0, p] - other[0, p], point[1, p] - other[1, p], point[2, p] - other[2, p]
                r = np.sqrt(x * x + y * y + z * z)
                value = seeds[q, p] * pair_function(form, f, r)[1] / r
                pull[p] = 0.0 if movers[p] == j else value
            for axis in range(3):
                for p in range(len(movers)):
                    value = pull[p] * (point[axis, p] - other[axis, p])
                    bar_points[q, axis, p] += value
                    bar_others[j, axis, p] -= value
    return bar_points, bar_others


class TwoBodyTerms:
    """`gradient` and `laplacian` of the term, and its `changes` at the quadrature points."""

    def __init__(
        self,
        wavefunction: Wavefunction,
        positions: Array,
        offsets: Array,
        radii: Array,
        quadrature: Quadrature,
    ) -> None:
        self._wavefunction, self._offsets, self._radii = wavefunction, offsets, radii
        self._quadrature = quadrature
        self._function = wavefunction.jastrow_tables.form, wavefunction.jastrow_tables.two_body
        self._v = _pair_functions(*self._function, radii.ravel()).reshape(4, *radii.shape)
        self._pull = self._v[1] / radii
        self.gradient = wavefunction.onto_electrons(self._pull[:, None] * offsets)
        self.laplacian = wavefunction.onto_electrons(self._v[2] + 2 * self._pull, signed=False)
        self._others = positions.take(quadrature.walkers, axis=2)
        self._points = np.concatenate([quadrature.points, quadrature.origins[None]])
        sums = np.zeros((len(self._points), len(quadrature.walkers)))
        for point, row in zip(self._points, sums, strict=True):
            add_pair_sums(*self._function, point, self._others, quadrature.electrons, row)
        self.changes = sums[:-1] - sums[-1]

    def log_by_parameter(self) -> Array:
        """By ln F. Both forms are `g(F r) / F`, so it is `r v' - v`."""
        return (self._radii * self._v[1] - self._v[0]).sum(axis=0)

    def pull_back(self, bar_gradient: Array, bar_changes: Array) -> tuple[Array, Array]:
        """Adjoints of the electrons, and of the quadrature points' shifts from their electrons."""
        first, second = self._wavefunction.pairs
        seeds = bar_gradient[first] - bar_gradient[second]
        bend = (self._v[2] - self._pull) / self._radii**2
        along = bend * ((seeds * self._offsets).sum(axis=1) - 2) - self._v[3] / self._radii
        bar_pairs = along[:, None] * self._offsets + self._pull[:, None] * seeds
        quadrature = self._quadrature
        seeds = np.vstack([bar_changes, -bar_changes.sum(axis=0)])
        bar_points, bar_others = _pull_back_pair_sums(
            *self._function, self._points, self._others, quadrature.electrons, seeds
        )
        bar_electrons = self._wavefunction.onto_electrons(bar_pairs) + quadrature.scatter(
            bar_points.sum(axis=0)
        )
        return bar_electrons + quadrature.scatter_to_walkers(bar_others), bar_points[:-1]
