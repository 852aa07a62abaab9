"""This module finds the slope of the VMC energy by correlated sampling, with no analytic derivative.

Filippi and Umrigar, Phys. Rev. B 61, R16291 (2000), doi:10.1103/PhysRevB.61.R16291.
"""

import numpy as np

from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import LocalEnergy
from aiida_vmclagrange.engines.qmc.simd.lanes import by_walker, grouped
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.forces import Estimate
from tests.engines.qmc.plain import PlainWavefunction


def space_warp(electrons, nuclei, shift):
    """Return the electrons (sample, electron, 3) once the nuclei have moved by `shift`, and the Jacobian."""
    offsets = electrons[:, :, None] - nuclei
    inverse_squares = 1 / (offsets**2).sum(axis=3, keepdims=True)
    shares = inverse_squares**2 / (inverse_squares**2).sum(axis=2, keepdims=True)
    log_slopes = -4 * offsets * inverse_squares
    slopes = shares * (log_slopes - (shares * log_slopes).sum(axis=2, keepdims=True))
    return electrons + shares[..., 0] @ shift, np.linalg.det(np.eye(3) + shift.T @ slopes).prod(axis=1)


def energy_slope(walk, sweeps, orbitals, jastrow, ahead, behind, step):
    """Return the central difference between the orbitals `ahead` and `behind`, from one walk."""
    nuclei, plain = orbitals.system.positions, PlainWavefunction(orbitals, jastrow)
    ends = [
        (
            end.system.positions - nuclei,
            PlainWavefunction(end, jastrow),
            LocalEnergy(Wavefunction(end, jastrow)),
        )
        for end in (ahead, behind)
    ]
    sums = np.zeros((2, len(ends), walk.walkers.count))
    for positions, rotations, weights, _ in walk.samples(Wavefunction(orbitals, jastrow), sweeps):
        electrons = by_walker(positions)
        log = plain.sign_and_log(electrons)[1]
        for end, (shift, end_plain, local_energy) in enumerate(ends):
            moved, jacobian = space_warp(electrons, nuclei, shift)
            reweighted = weights.ravel() * jacobian * np.exp(2 * (end_plain.sign_and_log(moved)[1] - log))
            energies = local_energy(grouped(moved), rotations).energy.ravel()
            sums[:, end] += np.reshape([reweighted, reweighted * energies], (2, *weights.shape)).sum(axis=1)
    # A jackknife over the walkers, which are independent.
    totals = sums.sum(axis=2, keepdims=True)
    value, left_out = (
        (energy[0] / weight[0] - energy[1] / weight[1]) / (2 * step)
        for weight, energy in (totals, totals - sums)
    )
    return Estimate(value.item(), left_out.std() * np.sqrt(len(left_out) - 1))
