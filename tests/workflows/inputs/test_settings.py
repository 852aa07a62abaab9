"""These tests follow a settings file from its text to the checked values."""

import pytest
import yaml

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.settings_file import read_settings
from aiida_vmclagrange.model.settings import as_json
from aiida_vmclagrange.workflows.inputs.protocols import resolve

HARTREE_IN_EV, BOHR_IN_ANGSTROM = 27.211386, 0.529177


@pytest.fixture
def settings(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "mine.yaml").write_bytes(text.encode(encoding))
        return resolve("fast", read_settings(tmp_path / "mine.yaml"))

    return load


def nested(name, value):
    return (
        "".join(f"{'  ' * depth}{key}:\n" for depth, key in enumerate(name.split(".")))[:-1] + f" {value}\n"
    )


@pytest.mark.parametrize(
    ("name", "written", "expected"),
    [
        ("force_error", "1e-3", 1e-3),
        ("force_error", "1.D-3", 1e-3),
        ("force_error", "'.001'", 1e-3),
        ("force_error", "1e\u22123 Ha/a0", 1e-3),
        ("force_error", "2 mHa / Bohr", 2e-3),
        ("force_error", "50 meV/Å", 0.05 / HARTREE_IN_EV * BOHR_IN_ANGSTROM),
        ("force_error", "0.05eV/Angstrom", 0.05 / HARTREE_IN_EV * BOHR_IN_ANGSTROM),
        ("force_error", "1 kcal/mol/A", BOHR_IN_ANGSTROM / 627.5095),
        ("force_error", "null", None),
        ("energy_error", "1 kJ/mol", 1 / 2625.4996),
        ("energy_error", "1e-4 a.u.", 1e-4),
        ("job_hours", "30 minutes", 0.5),
        ("scf.cutoff", "400 hartree", 800),
        ("scf.cutoff", "600.0", 600),
        ("scf.padding", "8", 8.0),
        ("scf.cutoff", "8000 eV", 16000 / HARTREE_IN_EV),
        ("scf.padding", "5 Ångströms", 5 / BOHR_IN_ANGSTROM),
        ("scf.charge", "+1", 1),
        ("scf.xc", "PBE", "pbe"),
        ("scf.max_iterations", "050", 50),
        ("sample.samples", "1e6", 1_000_000),
        ("sample.samples", "'1e6'", 1_000_000),
        ("sample.samples", "1_000_000", 1_000_000),
        ("optimize.four_body", "no", False),
        ("optimize.four_body", "FALSE", False),
        ("optimize.four_body", "yes", True),
        ("optimize.four_body", "Auto", "auto"),
        ("optimize.form", "DTN", "dtn"),
        ("vmc_code", "no", "no"),
        ("vmc_code", "12", "12"),
        ("scf.keywords.FORCE_EVAL.DFT.QS.EPS_DEFAULT", "1e-12", 1e-12),
        ("scf.keywords.FORCE_EVAL.DFT.PRINT.MULLIKEN._", "OFF", "OFF"),
        ("scf.keywords.FORCE_EVAL.DFT.QS.EPS_DEFAULT", "1d-12", 1e-12),
        ("sample.keywords.vmc.true_wagner", "no", False),
        ("sample.options.withmpi", "no", False),
        ("sample.options.queue_name", "no", "no"),
        ("sample.options.account", "0123", "0123"),
        ("sample.options.account", "12e345", "12e345"),
        ("sample.options.account", "'1.5'", "1.5"),
        ("sample.options.prepend_text", "|\n      module load a", "module load a\n"),
        ("sample.options.account", "2024-01-01", "2024-01-01"),
        ("sample.options.max_wallclock_seconds", "1:30:00", 5400),
        ("sample.options.max_wallclock_seconds", "2 h", 7200),
        ("sample.options.max_memory_kb", "2 GB", 2 * 1024**2),
        ("sample.options", "", {}),
    ],
)
def test_values(settings, name, written, expected):
    found = as_json(settings(nested(name, written)))
    assert yaml.safe_load(yaml.safe_dump(found)) == found, "a dry run prints them, so they must be plain"
    for key in name.split("."):
        found = found[key]
    assert type(found) is type(expected)
    assert found == (pytest.approx(expected, rel=1e-6) if isinstance(expected, float) else expected)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows(settings, encoding):
    found = settings("# Ångström\r\nscf:\r\n\txc: \u201cpbe\u201d \r\n\tpadding: 0.529177 Å\r\n", encoding)
    assert (found.scf.xc, found.scf.padding) == ("pbe", pytest.approx(1))


@pytest.mark.parametrize("text", ["", "# nothing\n", "---\nscf:\n  # xc: pbe\n"])
def test_an_empty_file_or_section_changes_nothing(settings, text):
    assert settings(text) == resolve("fast")


def test_options_can_be_shared_by_an_anchor(settings):
    found = settings("scf:\n  options: &a {account: x}\nsample:\n  options: {<<: *a, qos: y}\n")
    assert found.sample.options == {"account": "x", "qos": "y"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("basis: cc-pvtz\nforce-eror: 1e-3", "line 2: .*did you mean 'force_error'"),
        ("scf:\n  XC: pbe", "line 2: .*did you mean 'scf.xc'"),
        ("scf:\n  xc:", "line 2: 'scf.xc' is empty: give it one of lda, pbe"),
        ("optimize:\n  size:", "line 2: 'optimize.size' is empty"),
        ("basis: ''", "line 1: 'basis' is empty: give it a value"),
        ("xc: pbe", "line 1: .*did you mean 'scf.xc'"),
        ("jastrow: large", "line 1: .*did you mean 'optimize.size'"),
        ("optimise:\n  size: large", "line 1: .*did you mean 'optimize'"),
        ("sample:\n  force_error: 1", "line 2: .*did you mean 'force_error'"),
        ("scf.xc: pbe", "line 1: .*indented under 'scf'"),
        ("scf: pbe", "line 1: 'scf' must be a mapping"),
        ("force_error: 1 eV", "line 1: .*an energy over a length"),
        ("force_error: 0,001", "line 1: 'force_error' must be a number"),
        ("force_error: -1 meV/A", "line 1: 'force_error' must be positive"),
        ("force_error: .nan", "line 1: 'force_error' must be a number"),
        ("force_error: 1e999", "line 1: 'force_error' must be a number"),
        ("sample:\n  samples: 60,000", "line 2: 'sample.samples' must be a whole number"),
        ("sample:\n  options:\n    max_wallclock_seconds: 30:00", "line 3: .*must be a number in s"),
        ("force_error: true", "line 1: 'force_error' must be a number, not True"),
        ("cores: true", "line 1: 'cores' must be a whole number, not True"),
        ("cores: 1.5", "line 1: 'cores' must be a whole number"),
        ("scf:\n  grid_level: 2", "line 2: 'scf.grid_level' must be at least 3, not 2"),
        ("dmc:\n  time_step: 1", "line 2: 'dmc.time_step' must be at most 0.5, not 1"),
        ("basis: 3", "line 1: 'basis' must be text"),
        ("scf:\n  keywords: [a]", "line 2: 'scf.keywords' must be a mapping"),
        ("scf:\n  options.account: a", "line 2: .*indented under 'options'"),
        ("cores: 1\nscf: {1.5: a}", "line 2: Unknown setting 'scf.1.5'"),
        ("scf: &a {xc: pbe}\nsample:\n  <<: *a", "line 2: Unknown setting 'sample.xc'"),
        ("scf: &a {}\ndmc: {<<: *a, blocks: 16, blocks: 32}", "line 2: 'blocks' is given twice"),
        ("basis: !file a", "line 1: could not determine a constructor"),
        ("optimize:\n  size: no", "line 2: Unknown Jastrow size 'no'"),
        ("optimize:\n  four_body: maybe", "line 2: .*must be auto, true or false, not 'maybe'"),
        ("optimize:\n  form: pade", "line 2: Unknown Jastrow form 'pade': choose from auto, dtn, paper"),
        ("cores: 1\nbasis: a\ncores: 2", "line 3: 'cores' is given twice"),
        ("cores: 1\nbasis cc-pvtz\necp: ccecp", "line 2: could not find expected ':'"),
        ("cores:1", "with a blank after the colon"),
        ("scf: &a {keywords: *a}", "more than the limit of 10,000 values"),
    ],
)
def test_faults(settings, text, message):
    with pytest.raises(InputError, match=f"mine.yaml.*{message}"):
        settings(text)
