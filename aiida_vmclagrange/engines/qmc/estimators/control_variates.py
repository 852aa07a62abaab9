"""This module evaluates VMC's control variates: quantities of zero mean that follow the noise of the forces.

For any smooth vector field u(r) and any constant E, a total divergence integrates to zero:

    < sum_i  u . 2 grad ln Psi + div u > = 0
    < sum_i  u . (grad E_L + (E_L - E) 2 grad ln Psi) + (E_L - E) div u > = 0

The first acts like a better derivative of the wavefunction, and the second like a better space warp. The
vector fields here are Gaussians on the atoms, times a direction, or times a direction and a coordinate. In a
cell they taper off with the slope of `effective_distance`, so that they are smooth across its faces.

The local energy's derivative by any parameter has a mean of zero too, since the Hamiltonian is Hermitian. So
those by the Jastrow factor's one-body coefficients are control variates as well.

This is the zero-variance principle of
Assaraf and Caffarel, Phys. Rev. Lett. 83, 4682 (1999), doi:10.1103/PhysRevLett.83.4682.
"""

import numpy as np

from aiida_vmclagrange.engines.qmc.boundary.gradients import ENERGY, LOG
from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.qmc.hamiltonian import ecp
from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import LocalValues
from aiida_vmclagrange.engines.qmc.simd.algebra import clear, dot, plus, times, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, kernel
from aiida_vmclagrange.engines.qmc.simd.groups import flattened
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector, as_lanes, exp_minus, sqrt
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array

# These are the exponents of the Gaussians, in 1/bohr^2.
EXPONENTS = np.array([0.08, 0.25, 0.7, 2.0, 6.0])
# The kinds of field start at these indices. Those named WARP belong to the second identity.
_SHIFT, _DILATE, _WARP_SHIFT, _WARP_DILATE, _WARP_STRAIN, _KINDS = 0, 3, 4, 7, 8, 17
# Each row has a kind of field, its number of components, and the indices of its exponents. The most useful
# come first, and as many are taken as fit.
_CHOICE = (
    (_WARP_SHIFT, 3, [1, 2]),
    (_DILATE, 1, [1, 2, 3]),
    (_WARP_DILATE, 1, [1, 3]),
    (_SHIFT, 3, [2, 3]),
    (_WARP_STRAIN, 9, [0]),
    (_WARP_STRAIN, 9, [2]),
    (_WARP_SHIFT, 3, [0]),
    (_WARP_STRAIN, 9, [1, 3]),
)
_MOST_CONTROLS = 500


@inlined
def _add_divergences(
    boundary: Boundary,
    exponents: Array,
    x: Vector,
    drift: Vector,
    slope: Vector,
    deviation: Lanes,
    sums: Array,
) -> None:
    """Add one electron's terms for one atom to `sums` (exponent, kind).

    x is its offset from the atom, `drift` is `2 grad ln Psi`, `slope` is `grad E_L`, and `deviation` is
    `E_L - E`.
    """
    r = sqrt(dot(x, x))
    _, taper, taper_slope, _ = boundary.effective_distance(r)
    tapering = taper_slope / r
    for k in range(len(exponents)):
        out, gaussian = sums[k], exp_minus(exponents[k] * dot(x, x))
        height = gaussian * taper
        plain = plus(times(height, drift), gaussian * tapering - 2 * exponents[k] * height, x)
        warp = plus(times(height, slope), deviation, plain)
        out[_DILATE] += dot(x, plain) + 3 * height
        out[_WARP_DILATE] += dot(x, warp) + 3 * deviation * height
        for axis in range(3):
            out[_SHIFT + axis] += plain[axis]
            out[_WARP_SHIFT + axis] += warp[axis]
            out[_WARP_STRAIN + 4 * axis] += deviation * height
            for other in range(3):
                out[_WARP_STRAIN + 3 * axis + other] += x[other] * warp[axis]


@kernel
def _divergences(
    boundary: Boundary,
    nuclei: Array,
    exponents: Array,
    all_positions: Array,
    gradients: Array,
    deviations: Array,
    results: Array,
) -> None:
    for group in range(len(all_positions)):
        positions, electron_gradients = as_lanes(all_positions)[group], as_lanes(gradients)[group]
        deviation, sums = as_lanes(deviations)[group], as_lanes(results)[group]
        clear(sums)
        for atom in range(len(nuclei)):
            for i in range(len(positions)):
                nearest = boundary.displacement(vector(positions, i), vector(nuclei, atom))
                drift = times(2.0, vector(electron_gradients[LOG], i))
                slope = vector(electron_gradients[ENERGY], i)
                for image in range(boundary.pair_images()):
                    x = boundary.image(nearest, image)
                    _add_divergences(boundary, exponents, x, drift, slope, deviation, sums[atom])


class ControlVariates:
    """`ControlVariates` chooses and evaluates the control variates of one wavefunction.

    Attributes:
        chosen: The indices of the vector fields that are used, in a flat array (atom, exponent, kind).
        count: The number of all control variates.
    """

    def __init__(self, wavefunction: Wavefunction) -> None:
        self._wavefunction, self._nuclei = wavefunction, wavefunction.nuclei
        # Without a bound on the potential, grad E_L has an infinite variance where u is not zero.
        self._bounded = ecp.is_bounded(ecp.tabulate(wavefunction))
        chosen = np.zeros((len(self._nuclei), len(EXPONENTS), _KINDS), dtype=bool)
        for kind, size, exponents in _CHOICE:
            fits = chosen.sum() + chosen[:, exponents, :size].size <= _MOST_CONTROLS
            if fits and (self._bounded or kind < _WARP_SHIFT):
                chosen[:, exponents, kind : kind + size] = True
        self.chosen = np.flatnonzero(chosen)
        self.count = len(self.chosen) + wavefunction.jastrow_functions + self._nuclei.size

    def __call__(self, positions: Array, local: LocalValues, warped: Array, energy: float) -> Array:
        """Return the grouped control variates of the vector fields, the one-body terms and the warp.

        Args:
            positions: The electrons, grouped (electron, 3).
            local: The local values there, with the derivatives by the geometry.
            warped: The result of `space_warp.derivatives`.
            energy: A rough mean energy in hartree, which must not come from these samples.
        """
        groups, deviation = len(positions), local.energy - float(energy)
        sums = self._wavefunction.empty(groups, len(self._nuclei), len(EXPONENTS), _KINDS)
        boundary, exponents = self._wavefunction.boundary, EXPONENTS.astype(sums.dtype)
        _divergences(boundary, self._nuclei, exponents, positions, local.electron_gradients, deviation, sums)
        warp = self._bounded * (warped[:, ENERGY] + 2 * deviation[:, None, None] * warped[:, LOG])
        divergences = flattened(sums)[:, self.chosen]
        return np.hstack([divergences, local.one_body_gradients, flattened(warp)])
