"""This module checks that a stored Jastrow factor suits the atoms and the engine that receive it."""

from typing import Any

from aiida import orm

from aiida_vmclagrange.calcjobs.engines import engine_behind
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.jastrow import Jastrow

_TITLES = {"builtin": "the built-in sampler", "turborvb": "TurboRVB"}


def require_fitting_start(jastrow: Jastrow, symbols: tuple[str, ...]) -> None:
    """Raise `InputError` unless an optimisation for these atoms can start from the Jastrow factor."""
    if jastrow.fits(symbols):
        return
    if jastrow.is_transferable:
        elements = " ".join(dict.fromkeys(jastrow.symbols))
        raise InputError(f"The stored Jastrow factor is for other elements: {elements}.")
    raise InputError(
        f"The stored Jastrow factor is for other atoms: {' '.join(jastrow.symbols)}. Only one of the form "
        "dtn without four-body terms can start a run on others."
    )


def require_same_atoms(jastrow: Jastrow, symbols: tuple[str, ...], is_periodic: bool) -> None:
    """Raise `InputError` unless the Jastrow factor is of these very atoms, as one that is kept has to be."""
    if jastrow.symbols != symbols:
        cause = f"other atoms: {' '.join(jastrow.symbols)}"
    elif jastrow.shared is not None and bool(len(jastrow.shared.plane_waves)) != is_periodic:
        cause = "a molecule, not a crystal" if is_periodic else "a crystal, not a molecule"
    else:
        return
    remedy = " It can only start an optimisation here." * jastrow.fits(symbols)
    raise InputError(f"The stored Jastrow factor is for {cause}.{remedy}")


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
