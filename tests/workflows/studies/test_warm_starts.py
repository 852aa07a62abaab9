"""These tests label frames and use the ASE calculator in this process, where they can see the provenance."""

import numpy as np
import pytest
from ase import Atoms, units

from aiida_vmclagrange.client.calculator import UnbiasedVMC
from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.client.queries import load_run
from aiida_vmclagrange.workflows.readout.provenance import jobs_of
from aiida_vmclagrange.workflows.readout.study_summaries import labelled_runs
from aiida_vmclagrange.workflows.readout.summaries import summary
from aiida_vmclagrange.workflows.studies.label import LabelWorkChain

SHORT = {"optimize": {"samples": 2000}, "sample": {"samples": 20000}}
OPTIONS = {"cores": 1, "seed": 1, "force_error": 1.0, "overrides": SHORT}


def hydrogen(length):
    return Atoms("H2", [[0, 0, 0], [length, 0, 0]])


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
