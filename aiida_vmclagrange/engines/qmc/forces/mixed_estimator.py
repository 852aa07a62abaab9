"""How the derivatives of VMC become those of DMC.

Reynolds' estimator is VMC's, averaged over the mixed distribution. Its error is of first order in Psi's:
Reynolds, Barnett, Hammond, Grimes and Lester, Int. J. Quantum Chem. 29, 589 (1986),
doi:10.1002/qua.560290403.

The variational drift-diffusion (VD) estimator gives dE_L/dx the pure weights, which leaves the second order:
Moroni, Saccani and Filippi, J. Chem. Theory Comput. 10, 4823 (2014), doi:10.1021/ct500780r.

DMC cannot be guided away from the nodes. There the variance is kept finite by the polynomial of
Pathak and Wagner, AIP Adv. 10, 085213 (2020), doi:10.1063/5.0004008.
"""

import numpy as np

from aiida_vmclagrange.engines.qmc.forces import flows
from aiida_vmclagrange.engines.qmc.hamiltonian import ecp
from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import LocalValues
from aiida_vmclagrange.engines.qmc.simd.lanes import WIDTH
from aiida_vmclagrange.engines.qmc.wavefunction.terms import ENERGY, LOG
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array

# Pathak and Wagner's epsilon, times the root of the electrons, with which the gradient of ln Psi grows.
_NODE_WIDTH = 0.2
_MOST_FLOWS = 600


def _weigh(values: Array, damping: Array, purities: Array) -> None:
    """Grouped ([LOG, ENERGY], ...). ln Psi is damped towards its mean, since Psi's norm must not matter."""
    damping, purities = (
        own.reshape(len(own), *[1] * (values.ndim - 3), WIDTH) for own in (damping, purities)
    )
    values[:, ENERGY] *= damping * purities
    values[:, LOG] *= damping
    values[:, LOG] += (1 - damping) * (values[:, LOG].sum(axis=0).sum(axis=-1, keepdims=True) / damping.sum())


class MixedEstimator:
    """With `is_pure` VD, else Reynolds'.

    VMC's control variates have a mean here. Each of these is a whole derivative of the energy, by something
    that DMC does not depend on: a flow of the electrons, or a one-body term of the Jastrow factor. So they
    only choose how both follow the nuclei.
    """

    def __init__(self, wavefunction: Wavefunction, is_pure: bool) -> None:
        self._is_pure, self._width_squared = is_pure, _NODE_WIDTH**2 / wavefunction.electrons
        # Without a bound on the potential, the variance is finite only if electrons follow a nucleus exactly.
        self._bounded, coordinates = ecp.is_bounded(ecp.tabulate(wavefunction)), wavefunction.nuclei.size
        self._flows = flows.FLOWS[: max(self._bounded * _MOST_FLOWS // coordinates, 1)]
        self.count = len(self._flows) * coordinates + 3 + len(wavefunction.jastrow_tables.one_body)

    def _damping(self, local: LocalValues) -> Array:
        velocities = local.by_electrons[:, LOG]
        square = 1 / np.maximum(self._width_squared * np.einsum("gexw,gexw->gw", velocities, velocities), 1)
        return square * (9 + square * (7 * square - 15))

    def __call__(
        self, wavefunction: Wavefunction, positions: Array, local: LocalValues, purities: Array, energy: float
    ) -> tuple[Array, Array]:
        """Weighs the derivatives in `local`. Returns what the warp adds to the nuclei's, and the controls."""
        groups, excess, damping = len(positions), local.energy - float(energy), self._damping(local)
        purities = (purities**self._is_pure).reshape(groups, WIDTH).astype(excess.dtype)
        by_flows = flows.derivatives(wavefunction, self._flows, positions, local.by_electrons)
        by_flows, by_all = np.moveaxis(by_flows, 3, 1), local.by_electrons.sum(axis=2)
        for values in by_flows, by_all, local.by_nuclei, local.by_coefficients, local.by_strain:
            _weigh(values, damping, purities)
        # A strain does compress. But the kinetic energy that `flows` speaks of is, in all, E less the pure
        # mean of E_L. A third of it is given to each axis.
        local.by_strain[:, ENERGY, :3] += (2 / 3 * (purities - 1) * excess)[:, None]
        moves = self._bounded * np.concatenate([by_flows.reshape(groups, 2, -1, WIDTH), by_all], axis=2)
        chi = local.chi.sum(axis=1)
        local_terms = np.hstack([moves[:, ENERGY], (damping * purities)[:, None] * local.by_one_body])
        log_terms = np.hstack([moves[:, LOG], chi - chi.mean(axis=(0, 2))[:, None]])
        return by_flows[:, :, :, 0], local_terms + 2 * excess[:, None] * log_terms
