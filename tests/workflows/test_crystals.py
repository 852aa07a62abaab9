"""These tests take crystals through the WorkChains, on the embedded engines."""

import ase.io
import numpy as np
import pytest
from aiida import orm
from aiida.common import LinkType
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import PropertyNotImplementedError

from aiida_vmclagrange.api import UnbiasedVMC, export, load_run, summary
from aiida_vmclagrange.calcjobs.engines import CP2K, TURBORVB
from aiida_vmclagrange.cli.output import result_text
from aiida_vmclagrange.cli.structure import take_structure
from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.data.basis import build_system
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.data.structures import to_structure
from aiida_vmclagrange.engines.pyscf.scf.mean_field import run_scf
from aiida_vmclagrange.errors import InputError, NoGap
from aiida_vmclagrange.formats.geometry.electrons import electronic_state
from aiida_vmclagrange.formats.geometry.supercell import supercell
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import ScfParameters
from aiida_vmclagrange.workflows.assembly import assemble_forces
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.inputs.codes import local_computer, new_code
from aiida_vmclagrange.workflows.readout.provenance import jobs_of
from aiida_vmclagrange.workflows.studies import finite_difference
from tests.exact_crystal import HYDROGEN

pytestmark = pytest.mark.usefixtures("aiida_profile")
OPTIONS = {"force_error": 1.0, "cores": 1, "seed": 1, "overrides": {"sample": {"samples": 6400}}}


def unused_code(engine):
    return new_code(engine, "unused", local_computer(), "/bin/false").store()


@pytest.fixture(scope="module")
def calculated(aiida_profile):
    atoms = HYDROGEN.copy()
    atoms.calc = UnbiasedVMC(**OPTIONS)
    atoms.get_stress()
    return atoms, load_run(atoms.calc.results["uuid"])


def test_the_stress_reaches_the_json_the_terminal_ase_and_a_data_set(calculated, tmp_path):
    atoms, run = calculated
    result = summary(run)
    stress = np.array(result["stress"]["unbiased"]["value"])
    assert result["method"]["basis"] == "dzvp-molopt-sr-gth" and "why_no_stress" not in result
    assert result["pressure"]["unbiased"]["value"] == pytest.approx(-stress[:3].mean())
    assert "Stress in GPa" in result_text(result) and "Jastrow factor small (dtn)," in result_text(result)
    assert (result["method"]["jastrow_form"], result["method"]["four_body"]) == ("dtn", False)
    export([run], tmp_path / "set.extxyz")
    for own in atoms, ase.io.read(tmp_path / "set.extxyz"):
        assert own.get_stress() == pytest.approx(stress * units.Hartree / units.Bohr**3)
    assert atoms.calc.results["uuid"] == run.uuid


@pytest.mark.slow
def test_dmc_gives_a_stress(calculated):
    node = run_here(
        ForcesWorkChain.get_builder_from_run(calculated[1], method="dmc", overrides={"dmc": {"samples": 1}})
    )
    result = summary(node)
    stress, before = (own["stress"]["unbiased"] for own in (result, result["vmc"]))
    assert result["pressure"]["unbiased"]["value"] == pytest.approx(-np.mean(stress["value"][:3]))
    # A Jastrow factor has left DMC little to change in this cell.
    assert (
        np.abs(np.subtract(stress["value"], before["value"])) < 4 * np.hypot(stress["error"], before["error"])
    ).all()
    assert np.abs(stress["value"]).max() > 10 * np.max(stress["error"])


def test_strained_scf_runs_give_the_same_correction(calculated, tmp_path):
    run, step = calculated[1], orm.Float(finite_difference.STEP)
    structure, outputs, displaced = run.inputs.structure, run.outputs, {}
    for key, moved in finite_difference.displace(structure, step, orm.Bool(True), orm.Bool(True)).items():
        path = tmp_path / f"{key}.h5"
        energy = run_scf(build_system(moved, run.inputs.basis, run.inputs.ecp), ScfParameters(), path)
        displaced[key] = OrbitalsData.from_file(path, energy)
    corrections = finite_difference.difference_orbitals(outputs.orbitals, outputs.blocks, step, **displaced)
    forces = assemble_forces(structure, outputs.blocks, corrections)
    result = finite_difference.compare_corrections(
        structure, outputs.forces, forces, orm.Dict({"tolerance": 5e-5})
    )
    assert result["verdict"] == "confirmed"
    largest = np.abs(result["stress"]["finite_difference"]["value"]).max()
    assert result["comparison"]["stress_difference"] < 0.01 * largest


def test_the_jastrow_factor_stays_with_its_engine(calculated):
    run, turborvb = calculated[1], unused_code(TURBORVB)
    with pytest.raises(InputError, match="TurboRVB has no Jastrow factor of the form dtn"):
        ForcesWorkChain.get_builder_from_run(run, vmc_code=turborvb)
    job = orm.CalcJobNode(process_type="aiida.calculations:vmclagrange.builtin.optimize")
    job.base.links.add_incoming(run.outputs.orbitals, LinkType.INPUT_CALC, "orbitals")
    paper = JastrowData.holding(Jastrow.initial(("H", "H"), "small", "pade", four_body=True))
    paper.base.links.add_incoming(job.store(), LinkType.CREATE, "jastrow")
    with pytest.raises(InputError, match="cannot pass from the built-in sampler to TurboRVB"):
        ForcesWorkChain.get_builder_from_protocol(HYDROGEN, initial_jastrow=paper.store(), vmc_code=turborvb)
    ForcesWorkChain.get_builder_from_protocol(HYDROGEN, initial_jastrow=paper)


def test_the_factor_of_a_cell_starts_its_supercell(calculated):
    start = calculated[1].outputs.jastrow
    builder = ForcesWorkChain.get_builder_from_protocol(
        HYDROGEN.repeat((2, 1, 1)), initial_jastrow=start, **OPTIONS
    )
    node = run_here(builder)
    assert node.is_finished_ok and jobs_of(node, "optimize")[0].inputs.jastrow.uuid == start.uuid
    small, large = start.get_model(), node.outputs.jastrow.get_model()
    assert large.symbols == 2 * small.symbols and large.parameter_count == small.parameter_count


def test_no_run_is_started_for_a_stress_that_it_would_lack(new_nodes):
    with pytest.raises(PropertyNotImplementedError, match="molecule"):
        UnbiasedVMC().get_stress(Atoms("H2", HYDROGEN.positions))
    assert not new_nodes()
    with pytest.raises(PropertyNotImplementedError, match="only the pressure"):
        UnbiasedVMC(scf_code=unused_code(CP2K)).get_stress(HYDROGEN)


def test_a_metal_ends_after_one_scf_with_the_reason():
    node = run_here(ForcesWorkChain.get_builder_from_protocol(bulk("Al", cubic=True), **OPTIONS))
    assert [job.exit_status for job in jobs_of(node, "scf")] == [NoGap.status]
    assert "no gap" in node.exit_message and not jobs_of(node, "optimize")


def test_the_default_basis():
    def basis(atoms, **options):
        return ForcesWorkChain.get_builder_from_protocol(atoms, "balanced", **options).basis

    assert basis(HYDROGEN, basis="cc-pvdz").name == "cc-pvdz"
    assert basis(HYDROGEN, scf_code=unused_code(CP2K)).name == "dzvp-molopt-sr-gth"
    assert basis(HYDROGEN, scf_code=unused_code(CP2K), vmc_code=unused_code(TURBORVB)).name == "cc-pvtz"
    # MOLOPT's lithium has three electrons, and ccECP's has one.
    mixed = basis(bulk("LiH", "rocksalt", 4.08))
    assert mixed.name == "crystal-dz" and mixed.get_model()["H"] == basis(HYDROGEN).get_model()["H"]
    assert min(min(shell.exponents) for shell in mixed.get_model()["Li"]) == 0.1


@pytest.mark.parametrize("info", [{"multiplicity": 3}, {"spin": 2, "charge": 0}])
def test_a_supercell_has_the_spin_of_all_its_cells(info):
    atoms = HYDROGEN.copy()
    atoms.info = info
    assert electronic_state(supercell(atoms, (1, 3, 1)))["spin"] == 6


def test_the_supercell_of_a_stored_structure_keeps_its_provenance():
    stored = to_structure(HYDROGEN).store()
    options = {"unit": None, "supercell": (2, 1, 1), "profile": None, "dry_run": False}
    atoms, source = take_structure(stored.uuid, options)
    assert source.creator.inputs.structure.uuid == stored.uuid and len(source.sites) == len(atoms) == 4
    np.testing.assert_allclose(source.cell, HYDROGEN.cell * [[2], [1], [1]])
