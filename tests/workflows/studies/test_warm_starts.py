"""These tests label frames and use the ASE calculator in this process, where they can see the provenance."""

import numpy as np
import pytest
from aiida import orm
from aiida.common import LinkType
from ase import Atoms, units
from ase.build import bulk, molecule

from aiida_vmclagrange.client.calculator import UnbiasedVMC
from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.client.queries import load_run
from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.workflows.inputs.builders import forces_inputs
from aiida_vmclagrange.workflows.inputs.ports import settings_of
from aiida_vmclagrange.workflows.inputs.request import requested_run
from aiida_vmclagrange.workflows.readout.provenance import jobs_of
from aiida_vmclagrange.workflows.readout.study_summaries import labelled_runs
from aiida_vmclagrange.workflows.readout.summaries import summary
from aiida_vmclagrange.workflows.studies.label import LabelWorkChain
from aiida_vmclagrange.workflows.studies.warm_start import WarmStarts
from tests.workflows.studies.test_stored_work import process

SHORT = {"optimize": {"samples": 2000}, "sample": {"samples": 20000}}
OPTIONS = {"cores": 1, "seed": 1, "force_error": 1.0, "overrides": SHORT}


def hydrogen(length):
    return Atoms("H2", [[0, 0, 0], [length, 0, 0]])


def inputs_for(atoms, **optimize):
    return forces_inputs(requested_run(atoms, "fast", None, None, {"optimize": optimize}))


def finished(atoms, **optimize):
    """Return a run with the builder's inputs, a Jastrow factor of random parameters, and a node as forces."""
    run = process("forces", inputs := inputs_for(atoms, **optimize))
    start = settings_of(inputs).optimize.cusp_only(tuple(atoms.symbols))
    jastrow = start.with_free_vector(np.random.default_rng(0).normal(size=len(start.free_vector())))
    for label, node in {"jastrow": JastrowData.holding(jastrow), "forces": orm.Data()}.items():
        node.store().base.links.add_incoming(run, LinkType.RETURN, label)
    return run


def test_a_cell_starts_from_its_own_atoms_or_else_from_the_most_similar_of_its_elements(aiida_profile):
    def silicon_carbide(length, repeats=1):
        return bulk("SiC", "zincblende", length).repeat((repeats, 1, 1))

    dense, wide, double = (finished(silicon_carbide(*cell)) for cell in [(4.0,), (4.6,), (3.6, 2)])
    starts = WarmStarts([dense, wide, double])
    for length, run in (4.1, dense), (4.5, wide):
        assert starts.nearest(inputs_for(silicon_carbide(length, 3))) == {
            "initial_jastrow": run.outputs.jastrow
        }
    own = {"initial_jastrow": double.outputs.jastrow, "similar_forces": double.outputs.forces}
    assert starts.nearest(inputs_for(silicon_carbide(4.6, 2)[::-1])) == own
    assert starts.nearest(inputs_for(bulk("C"))) == {}
    for other in {"form": "paper", "four_body": False}, {"four_body": True}, {"size": "medium"}:
        assert starts.nearest(inputs_for(silicon_carbide(4.0), **other)) == {}


@pytest.mark.parametrize("four_body", [False, True])
def test_only_atomic_terms_are_turned_with_a_molecule_and_bound_to_its_atoms(aiida_profile, four_body):
    run, turned = finished(molecule("H2O"), four_body=four_body), molecule("H2O")
    turned.rotate(90, "x")
    starts = WarmStarts([run])
    start = starts.nearest(inputs_for(turned, four_body=four_body))["initial_jastrow"]
    old, new = run.outputs.jastrow.get_model(), start.get_model()
    assert np.array_equal(new.shared.vector(), old.shared.vector())
    assert (start.uuid == run.outputs.jastrow.uuid) == np.allclose(new.pair, old.pair) == (not four_body)
    assert bool(starts.nearest(inputs_for(molecule("H2O2"), four_body=four_body))) == (not four_body)


@pytest.mark.slow
def test_label_caps_its_runs_and_starts_from_the_nearest_frame(aiida_profile_clean):
    frames = [hydrogen(length) for length in (0.7, 1.0, 0.95)]
    builder = LabelWorkChain.get_builder_from_protocol(frames[:2], **OPTIONS)
    short, long = labelled_runs(run_here(builder)).values()
    assert long.ctime > short.outputs.forces.ctime
    assert "initial_jastrow" not in short.inputs
    assert long.inputs.initial_jastrow.uuid == short.outputs.jastrow.uuid
    *earlier, new = labelled_runs(
        run_here(LabelWorkChain.get_builder_from_protocol(frames, **OPTIONS))
    ).values()
    assert [run.uuid for run in earlier] == [short.uuid, long.uuid]
    assert new.inputs.initial_jastrow.uuid == long.outputs.jastrow.uuid

    def taken_over(**changes):
        builder = LabelWorkChain.get_builder_from_protocol(frames, **OPTIONS | changes)
        return len(builder.finished), sum("previous" in frame for frame in builder.frames.values())

    assert taken_over() == (3, 0)
    assert taken_over(force_error=1e-6) == (0, 3)
    for changes in ({"xc": "pbe"}, {"basis": "cc-pvtz"}, {"jastrow": "none"}, {"seed": 2}, {"spin": 2}):
        assert taken_over(**changes) == (0, 0)


@pytest.mark.slow
def test_the_calculator_gives_the_units_of_ase_and_goes_on_from_its_last_jastrow_factor(aiida_profile):
    atoms = hydrogen(0.6)
    atoms.calc = UnbiasedVMC(**OPTIONS)
    forces, uuid = atoms.get_forces(), atoms.calc.results["uuid"]
    result = summary(load_run(uuid))
    assert forces == pytest.approx(
        np.array(result["forces"]["unbiased"]["value"]) * units.Hartree / units.Bohr
    )
    assert forces[1, 0] > 4 * atoms.calc.results["forces_error"][1, 0]  # a squeezed bond pushes outwards
    assert atoms.get_potential_energy() == pytest.approx(result["energy"]["value"] * units.Hartree)
    assert atoms.calc.results["uuid"] == uuid

    atoms.positions[1, 0] += 0.02
    atoms.get_forces()
    first, second = load_run(uuid), load_run(atoms.calc.results["uuid"])
    assert second.inputs.initial_jastrow.uuid == first.outputs.jastrow.uuid
    assert second.inputs.seed.value != first.inputs.seed.value
    assert not atoms.calc.calculation_required(atoms, ["forces"])
    atoms.info |= {"charge": 1, "multiplicity": 2}
    assert atoms.calc.calculation_required(atoms, ["forces"])


@pytest.mark.slow
def test_a_later_frame_takes_no_pilot(aiida_profile):
    options = OPTIONS | {"force_error": 7e-4, "overrides": {"sample": {"samples": 6400}}}
    builder = LabelWorkChain.get_builder_from_protocol([hydrogen(0.7), hydrogen(0.71)], **options)
    first, later = (jobs_of(run, "sample") for run in labelled_runs(run_here(builder)).values())
    assert len(first) > 1 and first[0].inputs.parameters["samples"] == 6400
    assert later[0].inputs.parameters["samples"] > 2 * 6400
