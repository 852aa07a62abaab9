"""Whether a stored Jastrow factor means the same to the engine that is given it."""

from aiida import orm

from aiida_vmclagrange.errors import InputError

_TITLES = {"builtin": "the built-in sampler", "turborvb": "TurboRVB"}


def require_same_periodic_form(jastrow: orm.Data, engine: str) -> None:
    """For use in a crystal. A molecule's factor is no engine's own, and only a start."""
    job = jastrow.creator
    if not isinstance(job, orm.CalcJobNode) or not job.inputs.orbitals.base.attributes.get("periodic"):
        return
    if (maker := str(job.process_type).split(".")[-2]) != engine:
        raise InputError(
            f"This crystal's Jastrow factor cannot pass from {_TITLES[maker]} to {_TITLES[engine]}: "
            "the two make it periodic in different ways, so its parameters would mean another function."
        )
