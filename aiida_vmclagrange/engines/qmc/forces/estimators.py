"""The sums over a walk from which the energy, the forces, the stress and B follow.

Each derivative is a Hellmann-Feynman term `<dE_L/dx>` plus a Pulay term `2 <(E_L - E) d ln Psi/dx>`: the
zero-variance zero-bias estimator of Assaraf and Caffarel, J. Chem. Phys. 119, 10536 (2003),
doi:10.1063/1.1621615.

B includes the derivative of the local energy by the coefficients. Its mean is zero, but with it the
unbiased force differentiates E_L along the path that the orbitals really take, which is far less noisy.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import get_blas_funcs

from aiida_vmclagrange.engines.qmc.forces import space_warp
from aiida_vmclagrange.engines.qmc.forces.control_variates import ControlVariates
from aiida_vmclagrange.engines.qmc.forces.correlated_sampling import NeighbourSums
from aiida_vmclagrange.engines.qmc.forces.mixed_estimator import MixedEstimator
from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import LocalEnergy, LocalValues
from aiida_vmclagrange.engines.qmc.optimization.gradient import GradientSums
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.engines.qmc.simd.compiled import kernel
from aiida_vmclagrange.engines.qmc.simd.lanes import WIDTH, as_lanes, by_walker
from aiida_vmclagrange.engines.qmc.wavefunction.features import ParameterMatrix, features_at
from aiida_vmclagrange.engines.qmc.wavefunction.terms import ENERGY, LOG
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.blocks import with_stress
from aiida_vmclagrange.model.record import Array

_TERMS = "local", "log", "log_energy"
# Of one variable's fit, which a job holds about six times. A larger variable keeps all its noise.
_MOST_COEFFICIENTS = 60_000_000


@kernel
def _accumulate(all_weights: Array, all_energies: Array, all_derivatives: Array, all_sums: Array) -> None:
    for group in range(len(all_weights)):
        weight, energy = as_lanes(all_weights)[group], as_lanes(all_energies)[group]
        derivatives, sums = as_lanes(all_derivatives)[group], as_lanes(all_sums)[group % len(all_sums)]
        for x in range(sums.shape[1]):
            sums[0, x] += weight * derivatives[ENERGY, x]
            sums[1, x] += weight * derivatives[LOG, x]
            sums[2, x] += weight * energy * derivatives[LOG, x]


def _columns(values: Array, dtype: type = np.float64) -> Array:
    """Grouped (x,) as (x, sample)."""
    return np.ascontiguousarray(values.swapaxes(0, 1), dtype).reshape(values.shape[1], -1)


def variables_of(wavefunction: Wavefunction) -> dict[str, tuple[int, ...]]:
    """What the energy is differentiated by, and its shape."""
    strain = {"strain": (6,)} if wavefunction.boundary.has_strain() else {}
    return {"positions": wavefunction.nuclei.shape, "orbitals": wavefunction.b_shape, **strain}


def derivatives_of(wavefunction: Wavefunction, local: LocalValues, warped: Array) -> dict[str, Array]:
    """For each variable, grouped ([LOG, ENERGY], x)."""
    known = {
        "positions": local.by_nuclei + warped,
        "orbitals": local.by_coefficients,
        "strain": local.by_strain,
    }
    return {
        name: np.ascontiguousarray(known[name]).reshape(len(warped), 2, -1, WIDTH)
        for name in variables_of(wavefunction)
    }


def tidied(sums: dict[str, Array], wavefunction: Wavefunction) -> dict[str, Array]:
    """As `Blocks` has them. The net force is zero on each sample, but for single precision's rounding."""
    forces = {name: values for name, values in sums.items() if name.startswith("positions_")}
    sums = sums | {name: values - values.mean(axis=1, keepdims=True) for name, values in forces.items()}
    return with_stress(sums, wavefunction.system.volume) if "strain_log" in sums else sums


def centred_estimators(weights: Array, energies: Array, derivatives: dict[str, Array]) -> dict[str, Array]:
    """(x, sample), whose weighted mean is dE/dx. These few samples' own means are good enough for a fit."""
    shares, estimators = weights / weights.sum(), {}
    for variable, values in derivatives.items():
        dtype = np.float32 if variable == "orbitals" else np.float64
        log, local = (_columns(values[:, kind], dtype) for kind in (LOG, ENERGY))
        log -= (log @ shares.astype(dtype))[:, None]
        log *= 2 * (energies - shares @ energies).astype(dtype)
        local += log
        estimators[variable] = local
    return estimators


class Products:
    """Named sums over the samples of `left (row, sample)` times `right (column, sample)`."""

    def __init__(self) -> None:
        self.sums: dict[str, Array] = {}

    def add(self, name: str, left: Array, right: Array) -> None:
        if name not in self.sums:
            self.sums[name] = np.zeros((len(left), len(right)), right.dtype, order="F")
        multiply = get_blas_funcs("gemm", [right])
        multiply(
            1.0,
            left.astype(right.dtype, order="F", copy=False),
            right.T,
            1.0,
            self.sums[name],
            overwrite_c=True,
        )


def _gradient_estimator(
    wavefunction: Wavefunction, positions: Array, weights: Array, energies: Array
) -> Array:
    """(parameter, sample), as `centred_estimators`, for the Jastrow factor."""
    assert wavefunction.jastrow is not None
    logs = features_at(wavefunction, positions).log_derivatives(ParameterMatrix(wavefunction.jastrow))
    logs, shares = logs.astype(np.float32, copy=False), weights / weights.sum()
    logs -= shares.astype(logs.dtype) @ logs
    logs *= 2 * (energies - shares @ energies).astype(logs.dtype)[:, None]
    return logs.T


def _add_to_fit(products: Products, weights: Array, controls: Array, estimators: dict[str, Array]) -> None:
    """The weighted controls times each weighted estimator are what the regression is fitted to."""
    weighted = _columns(controls) * weights**2
    products.add("controls", weighted, _columns(controls))
    weighted -= np.outer(weighted.sum(axis=1), weights / weights.sum())
    for variable, values in estimators.items():
        if len(weighted) * len(values) <= _MOST_COEFFICIENTS:
            products.add(variable, weighted, values)


def measure(
    walk: Walk,
    wavefunction: Wavefunction,
    sweeps: int,
    fit: bool,
    by_jastrow: bool = False,
    neighbours: Sequence[Wavefunction] = (),
    mixed: MixedEstimator | None = None,
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Each walker's sums, those of `Blocks` and of the controls; and with `fit` the products.

    With `by_jastrow` the sums include those of `GradientSums`, and with `neighbours` of `NeighbourSums`.
    A walk of DMC needs `mixed`, and adds `projected_energy`, which is `energy` from every time step.
    """
    local_energy = LocalEnergy(wavefunction, forces=True, orbitals=True, parameters=by_jastrow or bool(mixed))
    controls, products = ControlVariates(wavefunction), Products()
    gradient = GradientSums(walk, wavefunction) if by_jastrow else None
    correlated = NeighbourSums(wavefunction, neighbours, walk.walkers.count) if neighbours else None
    shapes = variables_of(wavefunction)
    groups = walk.walkers.count // WIDTH
    totals = {
        variable: wavefunction.empty(groups, len(_TERMS), math.prod(shape))
        for variable, shape in shapes.items()
    }
    for values in totals.values():
        values.fill(0.0)
    moments, control_sums = (
        np.zeros((4, walk.walkers.count)),
        np.zeros((groups, (mixed or controls).count, WIDTH)),
    )
    for samples in walk.samples(wavefunction, sweeps):
        positions, rotations, weights, projection = samples
        local = local_energy(positions, rotations)
        if mixed and projection:
            warped, zeros = mixed(wavefunction, positions, local, projection.purities, walk.energy)
            moments[3] += projection.energies @ weights
        else:
            warped = space_warp.derivatives(wavefunction, positions, local.by_electrons)
            zeros = controls(positions, local, warped, walk.energy)
        derivatives = derivatives_of(wavefunction, local, warped)
        energies = local.energy.reshape(weights.shape).astype(float)
        # About the mean energy, single precision has digits enough for these sums.
        factors = np.array([weights, energies - walk.energy], wavefunction.precision).reshape(2, -1, WIDTH)
        for variable, values in derivatives.items():
            _accumulate(*factors, values, totals[variable])
        moments[:3] += np.sum([weights, weights * energies, weights * energies**2], axis=1)
        by_step = len(weights), groups, -1, WIDTH
        control_sums += (zeros.reshape(by_step) * weights.reshape(by_step)).sum(axis=0)
        differences = {"neighbours": correlated.add(samples, energies)} if correlated else {}
        if fit:
            flat = weights.ravel(), energies.ravel()
            estimators = centred_estimators(*flat, derivatives) | differences
            if gradient:
                estimators["jastrow"] = _gradient_estimator(wavefunction, positions, *flat)
            _add_to_fit(products, weights.ravel(), zeros, estimators)
        if gradient:
            gradient.add(weights, local)
    sums = dict(zip(("weight", "energy", "energy_squared"), moments[:3], strict=True))
    sums |= {"projected_energy": moments[3]} if mixed else {}
    sums |= {"samples": np.full(walk.walkers.count, float(sweeps)), "controls": by_walker(control_sums)}
    for variable, shape in shapes.items():
        for index, term in enumerate(_TERMS):
            sums[f"{variable}_{term}"] = (
                by_walker(totals[variable][:, index]).reshape(-1, *shape).astype(float)
            )
        sums[f"{variable}_log_energy"] += walk.energy * sums[f"{variable}_log"]
    walk.energy = float(sums["energy"].sum() / sums["weight"].sum())
    for more in gradient, correlated:
        sums |= more.by_walker() if more else {}
    return sums, products.sums
