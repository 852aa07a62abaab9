"""A new observable is one more accumulator, which reaches the blocks of VMC and of DMC."""

import numpy as np
import pytest

from aiida_vmclagrange.analysis.jackknife import estimate
from aiida_vmclagrange.engines.qmc.accumulators.projected_energy import ProjectedEnergySums
from aiida_vmclagrange.engines.qmc.accumulators.protocol import Accumulator
from aiida_vmclagrange.engines.qmc.runs.dmc import run_dmc
from aiida_vmclagrange.engines.qmc.runs.vmc import run_vmc
from aiida_vmclagrange.engines.qmc.sampling.metropolis import Metropolis
from aiida_vmclagrange.engines.qmc.simd.lanes import by_walker
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.integrals import ao_order, to_mole
from aiida_vmclagrange.model.parameters import DmcParameters, SampleParameters
from tests import exact


class SecondMoment(Accumulator):
    """`SecondMoment` adds up the square of each coordinate, summed over the electrons."""

    def __init__(self, walk, wavefunction):
        self._total = np.zeros((walk.walkers.count, 3))

    def add(self, samples, local):
        squares = (by_walker(samples.positions) ** 2).sum(axis=1).reshape(*samples.weights.shape, 3)
        self._total += np.einsum("sw,swx->wx", samples.weights, squares)

    def sums(self):
        return {"second_moment": self._total}


class EnergyAgain(ProjectedEnergySums):
    def sums(self):
        return {"energy_again": super().sums()["projected_energy"]}


def last_blocks(run, parameters, *observables):
    wavefunction = Wavefunction(exact.case_orbitals("h2-lda-cc-pvdz"), precision=np.float32)
    *_, (_, blocks) = run(wavefunction, Metropolis, parameters, 1, observables)
    return blocks()


@pytest.fixture(scope="module")
def extrapolated():
    return last_blocks(run_dmc, DmcParameters(samples=1, extrapolate=True), SecondMoment, EnergyAgain)


def test_vmc_gives_the_exact_second_moment_of_a_determinant():
    orbitals = exact.case_orbitals("h2-lda-cc-pvdz")
    occupied = orbitals.occupied[0][np.argsort(ao_order(orbitals.system)), 0]
    expected = 2 * to_mole(orbitals.system).intor("int1e_rr")[::4] @ occupied @ occupied
    sums = last_blocks(run_vmc, SampleParameters(200_000, seed=1), SecondMoment).sums
    value, error = estimate(sums["second_moment"] / sums["weight"][:, None], sums["weight"])
    assert (np.abs(value - expected) < 4 * error).all() and (error < 0.01 * expected).all()


def test_dmc_extrapolates_an_observable_as_it_does_the_energy(extrapolated):
    np.testing.assert_allclose(extrapolated.sums["energy_again"], extrapolated.sums["energy"])
    assert extrapolated.sums["second_moment"].shape == (len(extrapolated), 3)


def test_dmc_has_no_pulay_sums_but_its_record_keeps_the_stored_format(extrapolated):
    stored = Blocks.from_record(extrapolated.to_record())
    pulay = {f"{variable}_{term}" for variable in ("positions", "orbitals") for term in ("log", "log_energy")}
    assert stored.sums.keys() - extrapolated.sums.keys() == pulay
    for variable in "positions", "orbitals":
        assert extrapolated.measures(variable)
        np.testing.assert_array_equal(stored.gradients(variable), extrapolated.gradients(variable))
