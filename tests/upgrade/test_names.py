"""These tests show that every name which a release gave to scripts and stored nodes still works."""

import pkgutil

import pytest

from tests.running import InProcessShell
from tests.upgrade.record import protocols
from tests.upgrade.releases import RELEASES, missing, recorded
from tests.upgrade.surface import NEEDS, surface

# These namespaces also took nodes under names that meant nothing. Their declared ports are still there.
WITHDRAWN = {
    "aiida.workflows:vmclagrange.compare has the input references: Data",
    "aiida.workflows:vmclagrange.full_optimization has the input sample: Data",
    "aiida.workflows:vmclagrange.parameter_study has the input references: Data",
}


@pytest.fixture(params=RELEASES)
def old(request):
    return recorded(request.param, "names")


@pytest.fixture(scope="module")
def sentences():
    return set(surface()["sentences"])


def test_ports_exit_codes_signatures_and_options_are_all_still_there(old, sentences):
    assert {
        "aiida.workflows:vmclagrange.forces has the input scf.parameters: Dict",
        "aiida.workflows:vmclagrange.biased ends with 501 for ERROR_TARGET_MISSED",
        "aiida.workflows:vmclagrange.label.get_builder_from_protocol has protocol='fast'",
        "console_scripts:aiida-vmclagrange validate pes has --points=7",
        "api.load_run exists",
    } <= set(old["sentences"])
    assert sorted(text for text in set(old["sentences"]) - sentences - WITHDRAWN if NEEDS not in text) == []


def test_nothing_released_needs_more_than_it_did(old, sentences):
    needs = [text for text in sentences - set(old["sentences"]) if NEEDS in text]
    assert [text for text in needs if f"{text.partition(NEEDS)[0]} exists" in old["sentences"]] == []


def test_processes_are_found_by_their_released_paths(old):
    names = [path.partition(":")[2] for path in old["paths"]]
    assert {"merge_blocks", "ForcesWorkChain"} <= set(names)
    found = [pkgutil.resolve_name(path) for path in old["paths"]]
    assert [process.spec() and process.__name__ for process in found] == names


def test_protocols_keep_their_values(old, tmp_path):
    shell = InProcessShell(tmp_path)
    assert old["protocols"]["fast"]["basis"] != old["protocols"]["paper"]["basis"]
    assert missing(old["protocols"], protocols(lambda *words: shell(*words).stdout)) == []
