"""What an earlier release has left is taken over only if this one would have computed the same."""

from dataclasses import replace

import numpy as np
import pytest
from aiida import orm
from aiida.common import LinkType

from aiida_vmclagrange.data.records import BlocksData, JastrowData
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.jastrow import SIZES, Jastrow
from aiida_vmclagrange.workflows.readout.releases import (
    has_optimized_exponents,
    is_current_reference,
    is_current_work,
)


def sampled(engine, periodic, sums):
    orbitals, job = (
        orm.Data(),
        orm.CalcJobNode(process_type=f"aiida.calculations:vmclagrange.{engine}.sample"),
    )
    orbitals.base.attributes.set("periodic", periodic)
    job.base.links.add_incoming(orbitals.store(), LinkType.INPUT_CALC, "orbitals")
    blocks = BlocksData.holding(Blocks(dict.fromkeys(("weight", *sums), np.ones(2))))
    blocks.base.links.add_incoming(job.store(), LinkType.CREATE, "blocks")
    return {"previous": {"blocks": {"run_00000": blocks.store()}}}


@pytest.mark.parametrize(
    ("engine", "periodic", "sums", "is_taken"),
    [
        ("builtin", True, [], False),
        ("builtin", True, ["strain_log"], True),
        ("builtin", False, [], True),
        ("turborvb", True, [], True),
    ],
)
def test_a_crystal_that_was_sampled_as_a_molecule_is_not(aiida_profile, engine, periodic, sums, is_taken):
    assert is_current_work(sampled(engine, periodic, sums)) == is_taken


@pytest.mark.parametrize("size", SIZES)
def test_exponents_that_have_moved_are_recognised(aiida_profile, size):
    fixed = Jastrow.initial(("O", "H", "H"), size, "pade", four_body=True)
    assert not has_optimized_exponents(JastrowData.holding(fixed))
    assert has_optimized_exponents(JastrowData.holding(replace(fixed, exponents=1.001 * fixed.exponents)))


def test_the_exponents_of_a_dtn_factor_are_fixed_in_whatever_order_its_atoms_are(aiida_profile):
    moved = Jastrow.initial_dtn(("O", "H", "H"), "small", False).placed_on(("H", "O", "H"), False)
    assert not has_optimized_exponents(JastrowData.holding(moved))


@pytest.mark.parametrize(
    ("release", "method", "spin", "is_checked", "is_taken"),
    [
        ("0.1.0", "hf", 0, False, False),
        ("0.2.0", "ccsd_t", 0, True, True),
        ("0.2.0", "ccsd", 1, True, True),
        ("0.2.0", "ccsd_t", 1, True, False),
        ("0.3.0", "ccsd_t", 1, True, True),
        ("0.20.0", "ccsd_t", 1, True, True),
    ],
)
def test_a_reference_that_may_be_wrong_is_not(aiida_profile, release, method, spin, is_checked, is_taken):
    job, reference = orm.CalcJobNode(), orm.Data()
    job.base.attributes.set("version", {"plugin": release})
    job.base.links.add_incoming(orm.Dict({"spin": spin}).store(), LinkType.INPUT_CALC, "parameters")
    reference.base.attributes.set_many(
        {"method": method} | ({"scf_checks": {"gap": 1}} if is_checked else {})
    )
    reference.base.links.add_incoming(job.store(), LinkType.CREATE, "reference")
    assert is_current_reference(reference.store()) == is_taken
