"""No command writes over what it reads, and none ignores a setting without a word."""

import click
import pytest
from aiida.tools.archive import import_archive
from click.testing import CliRunner

from aiida_vmclagrange.api import ForcesWorkChain, find_runs
from aiida_vmclagrange.cli.guard import DESTINATION, GuardedCommand
from aiida_vmclagrange.cli.main import cli as commands
from aiida_vmclagrange.errors import InputError, UnusedSetting
from aiida_vmclagrange.workflows.inputs.builders import biased_inputs
from aiida_vmclagrange.workflows.inputs.request import Request
from tests.running import ROOT, forces_builder

H2 = "2\n\nH 0 0 0\nH 0 0 0.74\n"
FILES = {"h2.xyz": H2, "other.xyz": H2, "settings.json": "{}", "basis.json": "{}", "text.dir/mo.json": "{}"}


@pytest.fixture
def call(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "text.dir").mkdir()
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "soft.json").symlink_to("h2.xyz")
    (tmp_path / "hard.json").hardlink_to("h2.xyz")
    yield lambda line: CliRunner().invoke(commands, line.split(), catch_exceptions=False)
    assert {name: (tmp_path / name).read_text() for name in FILES} == FILES


@pytest.mark.parametrize(
    "line",
    [
        "run h2.xyz --json text.dir/../h2.xyz",
        "run h2.xyz --json soft.json",
        "run h2.xyz --json hard.json",
        "run h2.xyz --json other.xyz",
        "run h2.xyz --settings settings.json --json settings.json",
        "run h2.xyz --basis basis.json --json basis.json",
        "refine 1 --settings settings.json --json settings.json",
        "sample text.dir --json text.dir/mo.json",
        "show h2.xyz --json hard.json",
        "show 1 -o new.xyz --json new.xyz",
        "label h2.xyz -o new.xyz --json ./new.xyz",
        "relax h2.xyz -o new.xyz --json new.xyz",
        "vibrations h2.xyz --modes h2.xyz",
        "vibrations h2.xyz --modes new.xyz --force-constants new.xyz",
        "validate pes h2.xyz --figure new.png --json new.png",
        "reference h2.xyz --json soft.json",
        "compare 1 --reference h2.xyz --json soft.json",
        "compare 1 h2.xyz --json soft.json",
    ],
)
def test_a_file_that_is_needed_is_not_written_over(call, line):
    with pytest.raises(InputError, match="would overwrite"):
        call(line)


def test_an_earlier_result_may_be_replaced(call, tmp_path):
    (tmp_path / "result").write_text('{"uuid": "1"}')
    for name in "result", "settings.json", "/dev/stdout":
        assert call(f"run h2.xyz --dry-run --json {name}").exit_code == 0


def leaves(command):
    subcommands = command.commands.values() if isinstance(command, click.Group) else None
    return [command] if subcommands is None else [leaf for own in subcommands for leaf in leaves(own)]


def test_every_command_is_guarded_and_every_option_that_writes_says_so():
    for command in leaves(commands):
        assert isinstance(command, GuardedCommand), command.name
        for option in command.params:
            writes = any(word in (getattr(option, "help", "") or "").lower() for word in ("write", "draw"))
            assert (option.type is DESTINATION) == (writes and isinstance(option.type, click.Path)), (
                option.name
            )


@pytest.mark.parametrize("command", ["run", "label", "relax", "vibrations", "validate pes"])
def test_settings_of_dmc_are_named_in_a_run_of_vmc(call, tmp_path, command):
    (tmp_path / "dmc.yaml").write_text("dmc: {time_step: 0.02}")
    said = call(f"{command} h2.xyz --settings dmc.yaml --dry-run").stderr
    assert (
        said
        == "Warning: The method is VMC, so 'dmc.time_step' will have no effect. DMC needs --method dmc.\n"
    )
    assert not call(f"{command} h2.xyz --settings dmc.yaml --method dmc --dry-run").stderr


@pytest.mark.parametrize(("step", "name"), [("dmc", "horizon"), ("scf", "padding")])
def test_builders_warn_of_unused_settings_too(aiida_profile_clean, step, name):
    overrides, warning = {step: {name: 5}}, rf"'{step}\.{name}' (will have|has) no effect"
    with pytest.warns(UnusedSetting, match=warning):
        forces_builder(overrides=overrides)
    import_archive(ROOT / "tests" / "data" / "format-1.aiida")
    with pytest.warns(UnusedSetting, match=warning):
        ForcesWorkChain.get_builder_from_run(*find_runs(), overrides=overrides)


def test_settings_of_the_scf_are_named_for_a_trexio_file(aiida_profile, tmp_path):
    (tmp_path / "orbitals.h5").touch()
    with pytest.warns(UnusedSetting, match=r"'scf\.xc' has no effect, since a TREXIO file"):
        biased_inputs(Request.parse(xc="pbe"), tmp_path / "orbitals.h5")


def test_what_a_dry_run_prints_is_accepted_and_a_setting_of_another_program_is_named(call, tmp_path):
    printed = call("run h2.xyz --dry-run").stdout
    (tmp_path / "all.yaml").write_text(
        printed[printed.index("method:") :].replace("cutoff: 300", "cutoff: 500")
    )
    (warning,) = call("run h2.xyz --settings all.yaml --dry-run").stderr.splitlines()
    assert warning == "Warning: 'scf.cutoff' has no effect, since the SCF runs in pyscf."
