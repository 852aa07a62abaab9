"""This module measures what a correction of first order leaves out, by taking its step.

H lacks the core potentials and the variance, and nothing is quite linear in the parameters. So the factor is
moved by the step s, forwards and backwards, and the same samples are reweighted to it. That gives the true
change of the gradient, `g(s) - g(0)`, and the term of second order in each derivative f of the energy,
`(f(s) + f(-s)) / 2 - f(0)`. Both are differences on the same samples, and so have little noise.
"""

import numpy as np

from aiida_vmclagrange.engines.qmc.estimators import space_warp
from aiida_vmclagrange.engines.qmc.estimators.derivatives import centred_estimators, derivatives_of
from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import Derivatives, LocalEnergy
from aiida_vmclagrange.engines.qmc.optimization.mixed_derivatives import SWEEPS_AT_ONCE, by_walker_sums
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.engines.qmc.wavefunction.amplitude import log_amplitudes
from aiida_vmclagrange.engines.qmc.wavefunction.features import FeatureEvaluator
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.blocks import Sums, added
from aiida_vmclagrange.model.record import Array

# Each row has a multiple of the step, and that point's coefficients in the differences of f and of g.
_POINTS = (0, -1.0, -1.0), (1, 0.5, 1.0), (-1, 0.5, 0.0)


def remainder_sums(walk: Walk, wavefunction: Wavefunction, sweeps: int, step: Array) -> Sums:
    """Return each walker's weighted sums of these differences over so many `sweeps`.

    The term of second order is under the name of each variable, and the change of g under `gradient`. Beside
    them is the walker's `weight`. The `step` is a change (parameter,) of `Jastrow.free_vector()`.
    """
    jastrow, evaluate = wavefunction.jastrow, FeatureEvaluator(wavefunction)
    assert jastrow is not None
    vectors = (jastrow.free_vector() + multiple * step for multiple, *_ in _POINTS)
    moved = [wavefunction.with_jastrow(jastrow.with_free_vector(vector)) for vector in vectors]
    local_energies = [LocalEnergy(own, Derivatives.GEOMETRY | Derivatives.ORBITALS) for own in moved]
    sums: Sums = {}
    for positions, rotations, weights, _ in walk.samples(wavefunction, sweeps, SWEEPS_AT_ONCE):
        logs, amplitudes = evaluate.logs(positions), [log_amplitudes(own, positions) for own in moved]
        for (_, of_f, of_g), local_energy, amplitude in zip(_POINTS, local_energies, amplitudes, strict=True):
            change, local = amplitude - amplitudes[0], local_energy(positions, rotations)
            weight, energies = weights.ravel() * np.exp(2 * (change - change.max())), local.energy.ravel()
            shares = weight / weight.sum()
            weight = shares * weights.sum()
            warp = space_warp.derivatives(wavefunction, positions, local.electron_gradients)
            estimators = centred_estimators(weight, energies, derivatives_of(wavefunction, local, warp))
            terms = {name: own * (of_f * weight).astype(own.dtype) for name, own in estimators.items()}
            deviations = 2 * of_g * weight * (energies - shares @ energies)
            terms |= {
                "gradient": (logs - shares @ logs).T * deviations,
                "weight": weights.ravel() / len(moved),
            }
            sums = added(sums, by_walker_sums(terms, weights.shape))
    return sums
