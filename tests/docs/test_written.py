"""The examples and the reference pages that are not generated, against the code."""

import ast
import inspect
import json
import re
import shlex

import click
import numpy as np
import pytest
import yaml
from aiida.plugins import WorkflowFactory
from aiida.tools.archive import import_archive
from click.testing import CliRunner

from aiida_vmclagrange import __version__, api
from aiida_vmclagrange.cli.main import cli
from aiida_vmclagrange.formats.results.datasets import in_ase_units
from aiida_vmclagrange.formats.text import limits
from aiida_vmclagrange.model.parameters import DmcParameters
from docs.generator.pages import PAGES
from tests.formats.test_datasets import frame
from tests.running import ROOT

DOCS, DATA = ROOT / "docs", ROOT / "tests" / "data"
WRITTEN = [ROOT / "README.md", *sorted(path for path in DOCS.rglob("*.md") if path not in PAGES)]


def text(name):
    return (DOCS / name).read_text(encoding="utf-8")


def examples(languages):
    """The fenced blocks of the pages, each with its page's name."""
    pattern = re.compile(rf"^```(?:{languages})\n(.*?)^```", re.DOTALL | re.MULTILINE)
    return [(path.stem, block) for path in WRITTEN for block in pattern.findall(text(path))]


def commands():
    for name, block in examples("sh|bash"):
        for line in re.findall(r"(?:^|\$\()aiida-vmclagrange (.*?)\)?$", block.replace("\\\n", ""), re.M):
            yield pytest.param(shlex.split(line, comments=True), id=name)


def quoted(passage):
    return set(re.findall(r"`([^`]+)`", passage))


def section(name, heading):
    return text(name).split(f"\n## {heading}\n")[1].split("\n## ")[0]


def keys(value):
    return {*value}.union(*map(keys, value.values())) if isinstance(value, dict) else set()


@pytest.mark.parametrize("words", list(commands()))
def test_command_parses(words):
    command = cli
    while isinstance(command, click.Group):
        command, words = command.commands[words[0]], words[1:]
    command.make_context(command.name, list(words))
    assert all((ROOT / word).exists() for word in words if word.startswith("examples/"))


def test_tutorial_runs_pass_every_check(monkeypatch):
    monkeypatch.chdir(ROOT)
    tutorial = [case.values[0] for case in commands() if case.id == "tutorial"]
    starts = [words for words in tutorial if words[0] in ("run", "validate")]
    assert len(starts) == 2
    for words in starts:
        CliRunner().invoke(cli, [*words, "--dry-run"], standalone_mode=False, catch_exceptions=False)


@pytest.mark.parametrize(("name", "block"), examples("yaml"), ids=[name for name, _ in examples("yaml")])
def test_settings_example_is_accepted(name, block, tmp_path):
    settings = yaml.safe_load(block)
    if name == "compare-with-other-methods":  # a file of job options
        block = yaml.safe_dump({"scf": {"options": settings}})
    if name in ("cp2k", "turborvb"):  # keywords, which only their own program's code takes
        block = yaml.safe_dump({step: dict.fromkeys(values) for step, values in settings.items()})
    (tmp_path / "example.yaml").write_text(block, encoding="utf-8")
    words = ["run", ROOT / "examples/water.xyz", "--settings", tmp_path / "example.yaml", "--dry-run"]
    CliRunner().invoke(cli, list(map(str, words)), standalone_mode=False, catch_exceptions=False)


def test_python_examples_import_only_public_names():
    nodes = [node for _, block in examples("python") for node in ast.walk(ast.parse(block))]
    ours = [node for node in nodes if isinstance(node, ast.ImportFrom) and "vmclagrange" in node.module]
    assert {node.module for node in ours} == {api.__name__}
    assert {alias.name for node in ours for alias in node.names} <= set(api.__all__)


def test_python_reference_has_every_public_name_with_its_arguments():
    rows = re.findall(r"^\| `(\w+)(?:\((.*?)\))?`", section("reference/python.md", "Names"), re.M)
    assert sorted(name for name, _ in rows) == sorted(api.__all__)
    for name, arguments in rows:
        if inspect.isfunction(function := getattr(api, name)):
            assert re.findall(r"(?<![=\w])\w+", arguments) == list(inspect.signature(function).parameters)


def test_builders_exist_and_take_their_arguments():
    rows = re.findall(r"^\| `(vmclagrange\.\w+)` \| `(\w+)\((.*?)\)`", text("reference/python.md"), re.M)
    assert rows
    for name, method, arguments in rows:
        builder = getattr(WorkflowFactory(name), method)
        known = {*inspect.signature(builder).parameters, *quoted(builder.__doc__ or "")}
        assert set(re.findall(r'(?<![="\w])\w+', arguments)) <= known, name


def test_json_and_data_sets_have_the_documented_keys(aiida_profile_clean, tmp_path):
    import_archive(DATA / "format-1.aiida")
    released = json.loads((DATA / "format-1.json").read_text())
    run = api.load_run(released["uuid"])
    documented = quoted(section("reference/json.md", "`run` and `refine`"))
    assert documented == keys(released) | keys(api.summary(run)) | {"pressure", "stress", "why_no_stress"}
    assert {*DmcParameters().approximations} <= quoted(section("reference/json.md", "A run of DMC"))

    api.export([run], tmp_path / "set.npz", covariance=True)
    page = text("reference/data-sets.md")
    documented = quoted("".join(re.findall(r"^\|.*?\|", page.partition("\n## ")[0], re.M)))
    of_npz = {"numbers", "positions", "cell", "pbc"}
    assert of_npz <= quoted(page)
    with np.load(tmp_path / "set.npz") as file:
        assert {*file, *in_ase_units(frame(periodic=True).result), "frame", "warnings"} == documented | of_npz


def test_file_limits():
    def size(count):
        return f"{count // 2**30} GiB" if count >= 2**30 else f"{count // 2**20} MiB"

    assert re.findall(r"\| (\d.*) \|$", section("reference/input-files.md", "Limits"), re.M)[:6] == [
        size(limits.MAX_STRUCTURE_BYTES),
        f"{limits.MAX_ATOMS:,}",
        f"{limits.MAX_FRAMES:,}",
        size(limits.MAX_BASIS_BYTES),
        f"{size(limits.MAX_SETTINGS_BYTES)} and {limits.MAX_SETTINGS_VALUES:,} values",
        size(limits.MAX_TREXIO_BYTES),
    ]


def test_readme_links_to_what_exists():
    """Sphinx checks the links of the other pages."""
    for file, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", text(ROOT / "README.md")):
        assert (ROOT / file).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(ROOT / file), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_citation_has_this_version():
    assert yaml.safe_load(text(ROOT / "CITATION.cff"))["version"] == __version__
