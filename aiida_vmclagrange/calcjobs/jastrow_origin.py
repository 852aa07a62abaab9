"""This module checks that a stored Jastrow factor is the same function in the engine that receives it."""

from typing import Any

from aiida import orm

from aiida_vmclagrange.calcjobs.engines import engine_behind
from aiida_vmclagrange.errors import InputError

_TITLES = {"builtin": "the built-in sampler", "turborvb": "TurboRVB"}


def require_same_periodic_form(jastrow: orm.Data, engine: str) -> None:
    """Raise `InputError` if another engine than the one named optimised this Jastrow factor in a crystal.

    Call it only for a crystal. A factor that was optimised in a molecule passes, since it has no periodic
    form of its own and serves only as a starting point.
    """
    job: Any = jastrow.creator
    maker = engine_behind(jastrow)
    if maker and maker.name != engine and job.inputs.orbitals.base.attributes.get("periodic"):
        raise InputError(
            f"This crystal's Jastrow factor cannot pass from {_TITLES[maker.name]} to {_TITLES[engine]}: "
            "the two make it periodic in different ways, so its parameters would mean another function."
        )
