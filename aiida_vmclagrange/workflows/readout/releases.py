"""This module tells whether a stored result was computed as this release would compute it.

It is the one home of what earlier releases did differently. When a release changes a method, add a check
here that recognises the older results, so that no study takes them over.

The version on a run's own node does not settle that. A later release may have refined the run, and until
release 0.3 a job could run on a cluster that had an earlier install. So the results themselves are examined
wherever they can tell.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aiida_vmclagrange.calcjobs.engines import BUILTIN, PYSCF, engine_behind
from aiida_vmclagrange.model.jastrow import SIZES, Jastrow
from aiida_vmclagrange.workflows.readout.provenance import scf_orbitals


def _is_from(result: Any, release: str) -> bool:
    """Return whether this release, such as "0.1", submitted the job that created a result."""
    return result.creator.base.attributes.get("version")["plugin"].startswith(f"{release}.")


def has_optimized_exponents(jastrow: Any) -> bool:
    """Return whether the exponents of a stored Jastrow factor were optimised, as release 0.1 did."""
    if jastrow.base.attributes.get("form", "paper") != "paper":
        return False
    symbols, exponents = tuple(jastrow.base.attributes.get("symbols")), jastrow.get_array("exponents")
    fixed = (Jastrow.initial(symbols, size, "pade", four_body=False).exponents for size in SIZES)
    return not any(len(own) == len(exponents) and np.allclose(exponents, own, rtol=1e-5) for own in fixed)


def _is_unchecked(orbitals: Any) -> bool:
    """Return whether these orbitals are from an SCF of release 0.1 that would now be checked.

    That release tested neither the stability of PySCF's solution nor the gap of CP2K's crystal.
    """
    if engine_behind(orbitals) == PYSCF:
        return orbitals.scf_checks is None
    return orbitals.base.attributes.get("periodic") and _is_from(orbitals, "0.1")


def _has_lost_its_cell(blocks: Any) -> bool:
    """Return whether the built-in sampler of release 0.1 took a crystal for a molecule, without a stress."""
    return (
        engine_behind(blocks) == BUILTIN
        and blocks.creator.inputs.orbitals.base.attributes.get("periodic")
        and "strain_log" not in blocks.get_arraynames()
    )


def is_current_work(work: Mapping[str, Any], initial_jastrow: Any = None) -> bool:
    """Return whether a new run may take over the work of an earlier one.

    Args:
        work: What `restart.work_of` gives for the earlier run.
        initial_jastrow: The Jastrow factor that the user has given the new run, which keeps its exponents.
    """
    done = work.get("previous", {})
    jastrow = done.get("jastrow", done.get("checkpoint"))
    orbitals = done.get("orbitals", done.get("unsettled_orbitals"))
    wants_optimized = initial_jastrow is not None and has_optimized_exponents(initial_jastrow)
    return not (
        (jastrow is not None and has_optimized_exponents(jastrow) != wants_optimized)
        or (orbitals is not None and _is_unchecked(scf_orbitals(orbitals)))
        or any(_has_lost_its_cell(blocks) for blocks in done.get("blocks", {}).values())
    )


def is_current_reference(reference: Any) -> bool:
    """Return whether a study may take over the stored result of a reference method.

    Release 0.1 did not test the SCF for stability. Release 0.2 allowed a PySCF before 2.15, whose forces of
    open-shell CCSD(T) are wrong.
    """
    stored = reference.base.attributes
    is_open_ccsd_t = stored.get("method") == "ccsd_t" and reference.creator.inputs.parameters["spin"]
    return bool(stored.get("scf_checks", None)) and not (is_open_ccsd_t and _is_from(reference, "0.2"))
