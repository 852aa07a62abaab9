"""A flag that contradicts a file wins, and is named."""

import pytest
from aiida import orm
from ase.build import molecule

from aiida_vmclagrange.api import ForcesWorkChain
from aiida_vmclagrange.cli.launch import Launch
from aiida_vmclagrange.cli.main import cli
from aiida_vmclagrange.workflows.inputs.ports import settings_of

METHYLENE = "# uhf/cc-pvdz\n\nmethylene\n\n0 3\nC 0 0 0\nH 0 0.99 0.43\nH 0 -0.99 0.43\n\n"


def spins_in(inputs):
    if isinstance(inputs, orm.Dict):
        return {inputs["spin"]} if "spin" in inputs else set()
    return set().union(*map(spins_in, inputs.values())) if hasattr(inputs, "values") else set()


@pytest.mark.parametrize("command", ["run", "label", "validate fdm", "validate pes --bond 1 2", "reference"])
@pytest.mark.parametrize(("flags", "spin"), [([], 2), (["--spin", "2"], 2), (["--spin", "0"], 0)])
def test_the_spin_reaches_the_jobs(aiida_profile, tmp_path, monkeypatch, capsys, command, flags, spin):
    launched = []
    monkeypatch.setattr(Launch, "run", lambda _, builder: launched.append(builder))
    (tmp_path / "a.gjf").write_text(METHYLENE)
    cli(
        [*command.split(), str(tmp_path / "a.gjf"), *flags, "--profile", aiida_profile.name],
        standalone_mode=False,
    )
    printed = capsys.readouterr().err
    assert spins_in(launched[0]) == {spin}
    assert f"The charge is 0 and the spin {spin}." in printed
    assert printed.count("Warning: the file gives a spin of 2, but --spin or scf.spin sets 0") == (spin == 0)


def test_the_builder_takes_the_state_of_the_atoms(aiida_profile):
    oxygen = molecule("O2")
    assert settings_of(ForcesWorkChain.get_builder_from_protocol(oxygen)).scf.spin == 2
    oxygen.info = {"charge": 1, "multiplicity": 2}
    scf = settings_of(ForcesWorkChain.get_builder_from_protocol(oxygen, spin=3)).scf
    assert (scf.charge, scf.spin) == (1, 3)


def test_bohr_for_a_format_in_angstrom_is_named(tmp_path, capsys):
    molecule("N2").write(tmp_path / "a.pdb")
    cli(["run", str(tmp_path / "a.pdb"), "--unit", "bohr", "--dry-run"], standalone_mode=False)
    assert "is in angstrom, but --unit bohr has it read in bohr" in capsys.readouterr().err
