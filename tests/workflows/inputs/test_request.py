"""These tests check which source of a setting wins, and that a request is read only once."""

import dataclasses

import numpy as np
import pytest
from ase import Atoms

from aiida_vmclagrange.api import ForcesWorkChain, InputError
from aiida_vmclagrange.cli.launch import Launch
from aiida_vmclagrange.cli.main import cli
from aiida_vmclagrange.engines.pyscf.integrals.functionals import FUNCTIONALS as IN_PYSCF
from aiida_vmclagrange.formats.cp2k.deck import FUNCTIONALS as IN_CP2K
from aiida_vmclagrange.model.parameters import ScfParameters
from aiida_vmclagrange.model.settings import FUNCTIONALS, Settings, as_json
from aiida_vmclagrange.workflows.inputs import request
from aiida_vmclagrange.workflows.inputs.overrides import overridden
from aiida_vmclagrange.workflows.inputs.ports import settings_of
from aiida_vmclagrange.workflows.inputs.protocols import PROTOCOLS, resolve
from aiida_vmclagrange.workflows.inputs.request import Request, checked_frames
from aiida_vmclagrange.workflows.studies.frames import study_inputs


def hydrogen(**info):
    return Atoms("H2", [[0, 0, 0], [0.74, 0, 0]], info=info)


def state(asked, atoms):
    scf = asked.for_frame(atoms).settings.scf
    return scf.charge, scf.spin


def test_options_beat_the_file_which_beats_the_header_which_beats_the_protocol():
    ion = hydrogen(charge=1, multiplicity=2)
    assert state(Request.parse(), ion) == (1, 1)
    assert state(Request.parse(overrides={"scf": None}), ion) == (1, 1)
    assert state(Request.parse(overrides={"scf": {"charge": -1}}), ion) == (-1, 1)
    assert state(Request.parse(overrides={"scf": {"charge": -1}}, charge=0, spin=0), ion) == (0, 0)
    asked = Request.parse("balanced", overrides={"force_error": 0.1, "cores": 3}, force_error=0.2).settings
    assert (asked.protocol, asked.basis, asked.force_error, asked.cores) == ("balanced", "cc-pvtz", 0.2, 3)


def test_settings_are_frozen_and_share_no_mapping():
    settings = resolve()
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.scf.xc = "pbe"
    as_json(settings)["scf"]["keywords"]["A"] = 1
    ScfParameters.of(settings.scf).to_parameters()["keywords"]["B"] = 1
    assert settings.scf.keywords == {} and settings.scf.keywords is not resolve().scf.keywords


def test_every_default_passes_its_own_check_and_every_functional_has_both_engines():
    assert overridden(Settings(), as_json(Settings())) == Settings()
    assert FUNCTIONALS == tuple(IN_PYSCF) == tuple(IN_CP2K)


@pytest.mark.parametrize("name", ["protocol", "given", "sample.seed", "optimize.resume"])
def test_what_is_not_the_users_to_set_is_unknown(name):
    section, _, key = name.rpartition(".")
    with pytest.raises(InputError, match=f"Unknown setting '{name}'"):
        resolve("fast", {section: {key: 1}} if section else {key: 1})


def test_a_job_refuses_an_unknown_parameter_and_fills_in_a_missing_one():
    assert ScfParameters.from_parameters({"xc": "pbe", "coarse": True}) == ScfParameters("pbe", coarse=True)
    with pytest.raises(InputError, match="Unknown parameter 'tolerence' of a job: choose from xc, "):
        ScfParameters.from_parameters({"tolerence": 1e-9})


def test_numbers_of_numpy_become_plain_ones():
    settings = resolve("fast", {"cores": np.int64(2), "force_error": np.float32(0.25)})
    assert [(type(own), own) for own in (settings.cores, settings.force_error)] == [(int, 2), (float, 0.25)]


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_settings_come_back_from_the_ports_as_they_went_in(aiida_profile, protocol):
    overrides = {
        "max_parallel_jobs": 3,
        "scf": {"xc": "pbe"},
        "optimize": {"form": "dtn", "four_body": False},
    }
    builder = ForcesWorkChain.get_builder_from_protocol(hydrogen(), protocol, overrides=overrides)
    assert settings_of(builder) == resolve(protocol, overrides)


def test_each_frame_has_only_its_own_elements_and_a_bad_one_is_named(aiida_profile):
    frames = {"frame_000000": hydrogen(), "frame_000007": Atoms("He")}
    study = study_inputs(checked_frames(Request.parse(), frames))
    assert list(study["basis"].get_model()) == ["H"]
    assert list(study["frames"]["frame_000007"]["ecp"].get_model()) == ["He"]
    with pytest.raises(InputError, match=r"^Frame 7: A spin of 0 is impossible"):
        checked_frames(Request.parse(), frames | {"frame_000007": Atoms("H")})


@pytest.mark.parametrize("command", ["run", "label", "validate pes", "validate fdm", "parameter-study"])
def test_a_command_resolves_its_protocol_once(aiida_profile, tmp_path, monkeypatch, command):
    names, launched = [], []
    monkeypatch.setattr(request, "resolve", lambda name: names.append(name) or resolve(name))
    monkeypatch.setattr(Launch, "run", lambda _, builder: launched.append(builder))
    hydrogen().write(tmp_path / "h2.xyz")
    options = "--protocol", "balanced", "--profile", aiida_profile.name
    cli([*command.split(), str(tmp_path / "h2.xyz"), *options], standalone_mode=False)
    assert names == [builder.protocol.value for builder in launched] == ["balanced"]
