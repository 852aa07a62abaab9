"""CI runs these tests on the real CP2K. They need no TurboRVB."""

import re

import numpy as np
import pytest
from ase import Atoms

from aiida_vmclagrange.engines.pyscf.scf.mean_field import run_scf
from aiida_vmclagrange.model.parameters import ScfParameters
from aiida_vmclagrange.workflows.readout.provenance import jobs_of
from tests import exact_crystal
from tests.live.cp2k_jobs import Cp2k, assert_close, assert_exact_correction
from tests.live.programs import code
from tests.running import H2, run_forces
from tests.sampled import assert_samples_exact
from tests.scenarios import WATER, assert_as_with_tight_solves

pytestmark = [pytest.mark.live, pytest.mark.essential, pytest.mark.usefixtures("aiida_profile")]


def test_exact_b_gives_the_exact_correction():
    assert_exact_correction("cp2k", WATER)


def test_so_it_does_on_two_ranks():
    log = assert_exact_correction("cp2k_mpi", H2).node.creator.outputs.retrieved.get_object_content(
        "aiida.out"
    )
    assert re.search(r"Total number of message passing processes +2\n", log)


def test_a_basis_that_is_large_enough_for_elpa_does_not_crash(tmp_path):
    atoms = Atoms("H6", [[x, 1.3 * row, 0] for row in range(3) for x in (0, 0.75)])
    cp2k = Cp2k("cp2k", atoms, basis="cc-pvtz", overrides={"scf": {"tolerance": 1e-4}})
    assert cp2k.orbitals.system.ao_count == 84
    expected = run_scf(cp2k.orbitals.system, ScfParameters(), tmp_path / "orbitals.h5")
    assert cp2k.node.base.attributes.get("scf_energy") == pytest.approx(expected, abs=1e-3)


def test_a_run_of_several_rounds_is_exact_with_two_tight_solves():
    node = run_forces(
        WATER, scf_code=code("cp2k"), force_error=2e-3, overrides={"sample": {"samples": 50_000}}
    )
    assert node.is_finished_ok, node.exit_message
    assert_samples_exact(WATER, node.outputs.blocks.get_model(), node.outputs.orbitals.get_model())
    assert_as_with_tight_solves(node)
    *coarse, tight = (job.inputs for job in jobs_of(node, "response"))
    assert len(coarse) > 1 and all(job.parameters["coarse"] for job in coarse)
    assert len(tight.blocks.get_model()) == 2
    # No sample is solved for in two rounds.
    assert sum(job.blocks.get_model().samples for job in coarse) == node.outputs.forces.get_model().samples


def test_a_crystal_has_its_exact_forces_and_pressure():
    """The cell has two lattice vectors negated, so that CP2K alone would find no electrons in it."""
    case, atoms = exact_crystal.CASES["water-box"], exact_crystal.case_atoms("water-box")
    atoms.cell = np.diag([-1, -1, 1]) @ atoms.cell
    cp2k = Cp2k("cp2k", atoms, basis=exact_crystal.BASIS)
    energy, b = exact_crystal.energy_and_b(cp2k.orbitals)
    found = cp2k.corrections(b)
    print("energy", energy, "pressure", found.pressure)
    assert energy == pytest.approx(case["energy"], abs=2e-4)
    assert_close("water box", found.forces[0], np.array(case["forces"]["correction"]))
    assert found.pressure[0] == pytest.approx(case["pressure"]["correction"], abs=3e-6)
