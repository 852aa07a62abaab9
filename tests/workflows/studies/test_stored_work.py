"""A study finds the runs of earlier ones by their stored inputs, as this release reads them."""

import pytest
from aiida import orm
from aiida.common import LinkType
from ase import Atoms

from aiida_vmclagrange.data.structures import to_structure
from aiida_vmclagrange.workflows.inputs.builders import forces_inputs
from aiida_vmclagrange.workflows.inputs.request import requested_run
from aiida_vmclagrange.workflows.studies import fingerprints
from aiida_vmclagrange.workflows.studies.stored_work import stored_runs

pytestmark = pytest.mark.usefixtures("aiida_profile_clean")


def hydrogen(length=0.74):
    return Atoms("H2", [[0, 0, 0], [length, 0, 0]])


def inputs_for(length=2 / 3, seed=1, overrides=None, **options):
    inputs = forces_inputs(requested_run(hydrogen(length), "fast", None, None, overrides, **options))
    return inputs | ({} if seed is None else {"seed": orm.Int(seed)})


def process(name, inputs, caller=None):
    node = orm.WorkChainNode(process_type=f"aiida.workflows:vmclagrange.{name}")
    for port, given in inputs.items():
        nested = {f"{port}__{key}": own for key, own in given.items()} if isinstance(given, dict) else None
        for label, own in (nested or {port: given}).items():
            node.base.links.add_incoming(own.store(), LinkType.INPUT_WORK, label)
    if caller is not None:
        node.base.links.add_incoming(caller, LinkType.CALL_WORK, "frame_000000")
    return node.store()


def labelled(inputs):
    return process("forces", inputs, process("label", {})).pk


def test_a_run_is_found_if_and_only_if_it_has_the_same_wavefunction_and_seed():
    pks = [labelled(inputs_for()), labelled(inputs_for())]
    stored = stored_runs()
    for same in {}, {"force_error": 1e-4}, {"cores": 1}, {"overrides": {"sample": {"samples": 5000}}}:
        assert stored.matching(inputs_for(**same)) == pks
    for other in (
        {"length": 2 / 3 + 1e-7},
        {"seed": 2},
        {"seed": None},
        {"xc": "pbe"},
        {"basis": "cc-pvtz"},
        {"jastrow": "none"},
        {"method": "dmc"},
        {"overrides": {"optimize": {"four_body": False}}},
        {"overrides": {"optimize": {"form": "paper"}}},
        {"overrides": {"response": {"tolerance": 1e-3}}},
    ):
        assert stored.matching(inputs_for(**other)) == [], other


@pytest.mark.parametrize("length", [0.7400000005 - 2e-15, 0.7400000005 + 2e-15])
def test_a_frame_is_found_although_storage_has_rounded_it_the_other_way(length):
    pk = labelled(inputs_for(length))
    assert stored_runs().matching(inputs_for(length)) == [pk]


def test_a_run_of_dmc_is_found_by_what_its_mean_depends_on():
    pk = labelled(inputs_for(method="dmc"))
    stored = stored_runs()
    assert stored.matching(inputs_for(method="dmc", overrides={"dmc": {"samples": 5000}})) == [pk]
    assert stored.matching(inputs_for(method="dmc", overrides={"dmc": {"time_step": 0.013}})) == []
    assert stored.matching(inputs_for()) == []


def test_a_setting_that_an_older_run_lacks_has_its_default_even_if_that_is_true():
    older = inputs_for()
    del older["optimize"]["parameters"].base.attributes.all["four_body"]
    pk = labelled(older)
    assert "four_body" not in orm.load_node(pk).inputs.optimize.parameters
    assert stored_runs().matching(inputs_for()) == [pk]
    assert stored_runs().matching(inputs_for(overrides={"optimize": {"four_body": False}})) == []


@pytest.mark.parametrize("size", ["small", "none"])
def test_a_run_without_a_form_has_the_papers_which_counts_only_with_a_factor(size):
    older = inputs_for(jastrow=size)
    del older["optimize"]["parameters"].base.attributes.all["form"]
    pk = labelled(older)
    assert stored_runs().matching(inputs_for(jastrow=size)) == [pk] * (size == "none")
    assert stored_runs().matching(inputs_for(jastrow=size, overrides={"optimize": {"form": "paper"}})) == [pk]


def test_only_the_runs_of_studies_are_found_and_those_of_a_correlated_scan_only_by_the_same_scan():
    scan = {"title": "H1-H2 distance", "values": [1.0, 4 / 3]}
    process("forces", inputs_for())
    process("forces", inputs_for(), process("finite_difference", {}))
    step = process("forces", inputs_for(), process("relax", {}))
    point = process("forces", inputs_for(), process("correlated_scan", {"scan": orm.Dict(scan)}))
    assert stored_runs().matching(inputs_for()) == [step.pk]
    assert stored_runs(scan).matching(inputs_for()) == [point.pk]
    assert stored_runs(scan | {"values": [1.0, 1.5]}).matching(inputs_for()) == []


def test_the_digest_behind_the_calculators_seeds_is_that_of_earlier_releases():
    earlier = "0f88af927b12c220c07ce4e7e82ce0bdae49d0542bc0d07de12ef79bd239576a"
    assert fingerprints.of_structure(to_structure(hydrogen())) == earlier
