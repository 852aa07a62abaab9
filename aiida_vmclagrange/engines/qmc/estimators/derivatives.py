"""This module has what VMC's and DMC's estimators of the energy's derivatives share.

With O = d ln Psi / dx, each derivative is a Hellmann-Feynman term `<dE_L/dx>` plus a Pulay term
`2 <(E_L - E) O>`. That is the zero-variance zero-bias estimator of
Assaraf and Caffarel, J. Chem. Phys. 119, 10536 (2003), doi:10.1063/1.1621615.

B includes the derivative of the local energy by the coefficients. In VMC its mean is zero, but with it the
unbiased force differentiates E_L along the path that the orbitals really take, which is far less noisy.
"""

from typing import Protocol

import numpy as np

from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import Derivatives, LocalValues
from aiida_vmclagrange.engines.qmc.sampling.walk import Samples
from aiida_vmclagrange.engines.qmc.simd.groups import flattened
from aiida_vmclagrange.engines.qmc.wavefunction.gradients import ENERGY, LOG
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.blocks import Sums, with_stress
from aiida_vmclagrange.model.record import Array


class Estimator(Protocol):
    """An `Estimator` says how one method, VMC or DMC, differentiates the energy on each sample.

    Attributes:
        wavefunction: The wavefunction that is sampled.
        needs: The parts of `LocalValues` that the estimator reads.
        control_count: The number of its control variates.
    """

    wavefunction: Wavefunction
    needs: Derivatives
    control_count: int

    def __call__(self, samples: Samples, local: LocalValues, energy: float) -> tuple[dict[str, Array], Array]:
        """Return the derivatives as `derivatives_of` lays them out, and the grouped control variates.

        `energy` is a rough mean energy in hartree, which must not come from these samples.
        """


def variables_of(wavefunction: Wavefunction) -> dict[str, tuple[int, ...]]:
    """Return the shape of each variable that the energy is differentiated by, under its name in `Blocks`."""
    strain = {"strain": (6,)} if wavefunction.boundary.has_strain() else {}
    return {"positions": wavefunction.nuclei.shape, "orbitals": wavefunction.b_shape, **strain}


def derivatives_of(wavefunction: Wavefunction, local: LocalValues, warp: Array) -> dict[str, Array]:
    """Return the derivatives of ln Psi and E_L by each variable, grouped ([LOG, ENERGY], component).

    `warp` is what the electrons add to `local.nuclear_gradients` by following the nuclei.
    """
    known = {
        "positions": local.nuclear_gradients + warp,
        "orbitals": local.coefficient_gradients,
        "strain": local.strain_gradients,
    }
    return {name: flattened(np.ascontiguousarray(known[name]), 2) for name in variables_of(wavefunction)}


def as_stored(sums: Sums, wavefunction: Wavefunction) -> Sums:
    """Return the `sums` as `Blocks` holds them: with no net force, and with the stress of a crystal.

    The net force is zero on each sample, so only the rounding of single precision is taken out.
    """
    forces = {name: values for name, values in sums.items() if name.startswith("positions_")}
    sums = sums | {name: values - values.mean(axis=1, keepdims=True) for name, values in forces.items()}
    return with_stress(sums, wavefunction.system.volume) if wavefunction.boundary.has_strain() else sums


def sample_columns(values: Array, dtype: type = np.float64) -> Array:
    """Return a grouped array (component,) as a matrix (component, sample)."""
    return np.ascontiguousarray(values.swapaxes(0, 1), dtype).reshape(values.shape[1], -1)


def centred_estimators(weights: Array, energies: Array, derivatives: dict[str, Array]) -> dict[str, Array]:
    """Return `dE_L/dx + 2 (E_L - E)(O - <O>)` for each variable x, as a matrix (component, sample).

    Its weighted mean is dE/dx. E and <O> are the means of these few samples, which is good enough for a fit.

    Args:
        weights: The weight of each sample, (sample,).
        energies: The local energy of each sample, (sample,).
        derivatives: The result of `derivatives_of`.
    """
    shares, estimators = weights / weights.sum(), {}
    for variable, values in derivatives.items():
        dtype = np.float32 if variable == "orbitals" else np.float64
        log, local = (sample_columns(values[:, kind], dtype) for kind in (LOG, ENERGY))
        log -= (log @ shares.astype(dtype))[:, None]
        log *= 2 * (energies - shares @ energies).astype(dtype)
        local += log
        estimators[variable] = local
    return estimators
