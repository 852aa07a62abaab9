"""This module is VMC's estimator of the energy's derivatives: the space warp, and its control variates."""

from aiida_vmclagrange.engines.qmc.estimators import space_warp
from aiida_vmclagrange.engines.qmc.estimators.control_variates import ControlVariates
from aiida_vmclagrange.engines.qmc.estimators.derivatives import derivatives_of
from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import Derivatives, LocalValues
from aiida_vmclagrange.engines.qmc.sampling.walk import Samples
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array


class VmcEstimator:
    """`VmcEstimator` is the `Estimator` for samples whose weighted distribution is `Psi^2`."""

    needs = Derivatives.GEOMETRY | Derivatives.ORBITALS

    def __init__(self, wavefunction: Wavefunction) -> None:
        self.wavefunction, self._controls = wavefunction, ControlVariates(wavefunction)
        self.control_count = self._controls.count

    def __call__(self, samples: Samples, local: LocalValues, energy: float) -> tuple[dict[str, Array], Array]:
        warp = space_warp.derivatives(self.wavefunction, samples.positions, local.electron_gradients)
        controls = self._controls(samples.positions, local, warp, energy)
        return derivatives_of(self.wavefunction, local, warp), controls
