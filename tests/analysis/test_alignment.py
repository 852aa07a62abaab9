"""A Jastrow factor that is carried to a turned frame is the same function there."""

import numpy as np
import pytest
from ase.build import molecule
from scipy.stats import special_ortho_group

from aiida_vmclagrange.analysis.alignment import align, aligned_jastrow, sorted_distances
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM, Orbitals
from tests import exact
from tests.engines.qmc.plain import PlainWavefunction


def exponent(atoms, jastrow, electrons):
    system = exact.make_system(atoms.get_chemical_symbols(), atoms.positions)
    return PlainWavefunction(Orbitals(system, ()), jastrow)._exponent(electrons / BOHR_IN_ANGSTROM)


@pytest.mark.parametrize(("handedness", "four_body"), [(1, True), (-1, False)])
def test_a_turned_frame_with_traded_hydrogens(handedness, four_body):
    random = np.random.default_rng(0)
    old = molecule("CH3CH2OH")
    old.rattle(0.05)
    rotation = handedness * special_ortho_group.rvs(3, random_state=random)
    new = old[[0, 1, 2, 3, 5, 4, 7, 8, 6]]
    new.positions = new.positions @ rotation + 1.5
    assert sorted_distances(new) == pytest.approx(sorted_distances(old))

    start = Jastrow.initial(tuple(old.symbols), "medium", "pade", four_body)
    jastrow = start.with_free_vector(start.free_vector() + 0.1 * random.normal(size=len(start.free_vector())))
    moved = aligned_jastrow(jastrow, align(old, new))
    electrons = random.normal(size=(4, 3))
    before, turned = exponent(old, jastrow, electrons), electrons @ rotation + 1.5
    assert exponent(new, moved.with_free_vector(moved.free_vector()), turned) == pytest.approx(
        before, abs=1e-9
    )
    assert abs(exponent(new, jastrow, turned) - before) > 1e-2


def test_neighbours_in_a_scan_are_left_as_they_are():
    old, new = molecule("Cl2"), molecule("Cl2")
    new.positions[0, 2] += 0.2
    assert align(old, new) is None
