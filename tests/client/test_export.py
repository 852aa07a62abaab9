"""Which differences between runs keep them out of one data set."""

from dataclasses import replace

import numpy as np
import pytest
from aiida import orm
from aiida.common import LinkType
from ase import Atoms

from aiida_vmclagrange.api import ForcesWorkChain
from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.workflows.inputs.ports import settings_of
from aiida_vmclagrange.workflows.readout.methods import first_difference, method_of

pytestmark = pytest.mark.usefixtures("aiida_profile")


PAPER = {"overrides": {"optimize": {"form": "paper"}}}


def method(formula="H2", scale_exponents=1.0, **options):
    """That of a run with the builder's inputs and an unoptimised Jastrow factor."""
    atoms = Atoms(formula)
    atoms.positions[:, 2] = 1.2 * np.arange(len(atoms))
    inputs, run = ForcesWorkChain.get_builder_from_protocol(atoms, **options), orm.WorkChainNode()
    nodes = {name: inputs[name] for name in ("structure", "basis", "ecp", "scf_code", "vmc_code")}
    steps = [step for step in ("scf", "optimize", "dmc") if "parameters" in inputs[step]]
    for label, node in (nodes | {f"{step}__parameters": inputs[step].parameters for step in steps}).items():
        run.base.links.add_incoming(node.store(), LinkType.INPUT_WORK, label)
    jastrow = settings_of(inputs).optimize.cusp_only(tuple(atoms.symbols))
    node = JastrowData.holding(replace(jastrow, exponents=scale_exponents * jastrow.exponents))
    node.store().base.links.add_incoming(run.store(), LinkType.RETURN, "jastrow")
    return method_of(run)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"xc": "pbe"}, "functional (lda against pbe)"),
        ({"formula": "He2", "basis": "cc-pvtz"}, "basis (cc-pvdz against cc-pvtz)"),
        ({"jastrow": "medium"}, "Jastrow factor (small (dtn) against medium (dtn))"),
        ({"overrides": {"optimize": {"four_body": False}}}, "against small (dtn) without four-body terms"),
        (PAPER, "Jastrow factor (small (dtn) against small)"),
        ({"overrides": {"optimize": {"two_body": "exponential"}}}, "small (exponential)"),
        (PAPER | {"scale_exponents": 1.01}, "small with optimised exponents"),
        ({"optimize_orbitals": True}, "orbitals (frozen against optimised)"),
        ({"method": "dmc"}, "VMC against DMC"),
    ],
)
def test_another_method_is_named_and_has_another_text(options, cause):
    usual, other = method(), method(**options)
    assert cause in first_difference([usual, usual, other]) and usual.text != other.text


def test_the_text_of_the_papers_form_is_that_of_earlier_releases():
    assert method(**PAPER).text == "VMC lda/cc-pvdz/ccecp Jastrow small"
    three_body = method(overrides={"optimize": {"form": "paper", "four_body": False}})
    assert three_body.text == "VMC lda/cc-pvdz/ccecp Jastrow small without four-body terms"


def test_four_body_terms_may_differ_only_as_auto_chooses_them():
    small, large = method("H2"), method("H60")
    assert "without four-body" in large.text and "without" not in small.text
    assert first_difference([small, large]) is None
    small_without = method("H2", overrides={"optimize": {"four_body": False}})
    assert first_difference([small_without, large]) is None
    assert "Jastrow factor" in first_difference([small, large, small_without])
    assert "Jastrow factor" in first_difference(
        [large, method("H60", overrides={"optimize": {"four_body": True}})]
    )


def test_dmc_with_another_time_step_is_another_method():
    usual, finer = (method(method="dmc", overrides={"dmc": {"time_step": step}}) for step in (0.04, 0.01))
    assert "settings of DMC" in first_difference([usual, finer])


def test_two_basis_files_of_one_name_are_told_apart(tmp_path):
    found = []
    for exponent in 0.4, 0.5:
        (tmp_path / "basis.nw").write_text(f"H S\n{exponent} 1.0\n")
        found.append(method(basis=str(tmp_path / "basis.nw")))
    assert "basis of H (two files called basis.nw)" in first_difference(found)


def test_other_atoms_states_and_targets_are_the_same_method():
    assert first_difference([method(), method("HF", force_error=1e-4), method(charge=1, spin=1)]) is None
