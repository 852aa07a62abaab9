"""This module has DMC's two estimators of the energy's derivatives.

Reynolds' mixed estimator is VMC's, averaged over the mixed distribution. Its error is of first order in that
of Psi: Reynolds, Barnett, Hammond, Grimes and Lester, Int. J. Quantum Chem. 29, 589 (1986),
doi:10.1002/qua.560290403.

The variational drift-diffusion (VD) estimator multiplies dE_L/dx by the forward weights, which leaves an
error of second order: Moroni, Saccani and Filippi, J. Chem. Theory Comput. 10, 4823 (2014),
doi:10.1021/ct500780r.

DMC has no guiding function at the nodes. There the variance is kept finite by the polynomial of
Pathak and Wagner, AIP Adv. 10, 085213 (2020), doi:10.1063/5.0004008.
"""

from functools import partial

import numpy as np

from aiida_vmclagrange.engines.qmc.estimators import flows
from aiida_vmclagrange.engines.qmc.estimators.derivatives import derivatives_of
from aiida_vmclagrange.engines.qmc.hamiltonian import ecp
from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import Derivatives, LocalValues
from aiida_vmclagrange.engines.qmc.sampling.walk import Samples
from aiida_vmclagrange.engines.qmc.simd.groups import flattened, in_groups
from aiida_vmclagrange.engines.qmc.wavefunction.gradients import ENERGY, LOG
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array

# Pathak and Wagner's epsilon is this many bohr over the root of the electrons, since |grad ln Psi| grows so.
_NODE_WIDTH = 0.2
# At most so many control variates come from flows.
_MOST_FLOWS = 600


def _weighted(values: Array, damping: Array, forward_weights: Array) -> Array:
    """Return grouped derivatives ([LOG, ENERGY], ...) damped near the nodes, and those of E_L reweighted.

    The derivative of ln Psi is damped towards its mean, since the norm of Psi must not matter.
    """
    factors = np.expand_dims(
        np.stack([damping, damping * forward_weights], 1), tuple(range(2, values.ndim - 1))
    )
    values, damping = values * factors, factors[:, LOG]
    values[:, LOG] += (1 - damping) * (values[:, LOG].sum(axis=0).sum(axis=-1, keepdims=True) / damping.sum())
    return values


class DmcEstimator:
    """`DmcEstimator` is the `Estimator` for samples of DMC's mixed distribution.

    It is the VD estimator if `forward_walking` is set, and otherwise Reynolds' mixed estimator.

    VMC's control variates do not have a mean of zero here. Each of DMC's is a whole derivative of the energy
    by something that the fixed-node energy does not depend on: a flow of the electrons, or a one-body term of
    the Jastrow factor. So fitting them only chooses how the electrons and that factor follow the nuclei.
    """

    needs = Derivatives.GEOMETRY | Derivatives.ORBITALS | Derivatives.JASTROW

    def __init__(self, wavefunction: Wavefunction, forward_walking: bool) -> None:
        self.wavefunction, self._forward_walking = wavefunction, forward_walking
        # Without a bound on the potential, the variance is finite only if electrons follow a nucleus exactly.
        self._bounded, coordinates = ecp.is_bounded(ecp.tabulate(wavefunction)), wavefunction.nuclei.size
        self._flows = flows.FLOWS[: max(self._bounded * _MOST_FLOWS // coordinates, 1)]
        self.control_count = len(self._flows) * coordinates + 3 + wavefunction.jastrow_functions

    def _damping(self, local: LocalValues) -> Array:
        """Return Pathak and Wagner's factor for each sample, which is 0 at a node and 1 far from it."""
        drifts, width_squared = local.electron_gradients[:, LOG], _NODE_WIDTH**2 / self.wavefunction.electrons
        square = 1 / np.maximum(width_squared * np.einsum("gexw,gexw->gw", drifts, drifts), 1)
        return square * (9 + square * (7 * square - 15))

    def __call__(self, samples: Samples, local: LocalValues, energy: float) -> tuple[dict[str, Array], Array]:
        assert samples.projection is not None
        deviation, damping = local.energy - float(energy), self._damping(local)
        forward = in_groups(samples.projection.forward_weights**self._forward_walking).astype(deviation.dtype)
        weighted = partial(_weighted, damping=damping, forward_weights=forward)
        flowed = flows.derivatives(
            self.wavefunction, self._flows, samples.positions, local.electron_gradients
        )
        flowed, shifted = weighted(np.moveaxis(flowed, 3, 1)), weighted(local.electron_gradients.sum(axis=2))
        local = local._replace(
            nuclear_gradients=weighted(local.nuclear_gradients),
            coefficient_gradients=weighted(local.coefficient_gradients),
            strain_gradients=weighted(local.strain_gradients),
        )
        # A strain does compress, so it changes the kinetic energy that `flows.py` describes. In all, that
        # energy is E less the pure mean of E_L, and a third of it is given to each axis.
        local.strain_gradients[:, ENERGY, :3] += (2 / 3 * (forward - 1) * deviation)[:, None]
        moves = self._bounded * np.concatenate([flattened(flowed, 2), shifted], axis=2)
        chi = local.chi.sum(axis=1)
        local_terms = np.hstack([moves[:, ENERGY], (damping * forward)[:, None] * local.one_body_gradients])
        log_terms = np.hstack([moves[:, LOG], chi - chi.mean(axis=(0, 2))[:, None]])
        controls = local_terms + 2 * deviation[:, None] * log_terms
        # The first flow is the space warp itself.
        return derivatives_of(self.wavefunction, local, flowed[:, :, :, 0]), controls
