"""This module settles the form of a run's Jastrow factor, so that no stored parameters say `auto`.

A builder's `optimize.parameters` are settled already. Until that node is stored, it remembers which of its
values were `auto`, since a program may still give the builder a Jastrow factor or another code.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from aiida import orm

from aiida_vmclagrange.calcjobs.engines import TURBORVB, Engine, engine_of
from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.data.structures import site_symbols
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.turborvb import limits
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import form_in
from aiida_vmclagrange.model.setting_types import AUTO
from aiida_vmclagrange.model.settings import OptimizeSettings, Settings, jastrow_form
from aiida_vmclagrange.workflows.inputs.overrides import overridden

_CHOSEN = "vmclagrange_chosen"


def _has_two_body(settings: Settings) -> bool:
    """Say whether the user has given `two_body`. A port holds its default whether it was given or not."""
    return "optimize.two_body" in settings.given or settings.optimize.two_body != OptimizeSettings.two_body


def following(settings: Settings, jastrow: Jastrow) -> Settings:
    """Return the settings in which a Jastrow factor that the user has given decides whatever is `auto`."""
    own = jastrow_form(jastrow)
    return settings.with_step("optimize", **{name: own[name] for name in settings.optimize.undecided})


def settled(settings: Settings, symbols: Sequence[str], is_periodic: bool, sampler: Engine) -> Settings:
    """Return the settings with a choice in place of each `auto`, for these atoms and this sampler."""
    needs_paper = sampler == TURBORVB or _has_two_body(settings)
    return replace(settings, optimize=settings.optimize.resolved(symbols, is_periodic, needs_paper))


def check_form(settings: Settings, sampler: Engine) -> None:
    """Raise `InputError` if the sampler or the setting `two_body` rules out the form."""
    if not settings.optimize.has_jastrow:
        return
    if sampler == TURBORVB:
        limits.check_form(settings.optimize.form)
    # The default must pass, since a dry run prints it among settings that can be given back.
    if settings.optimize.form == "dtn" and settings.optimize.two_body != OptimizeSettings.two_body:
        raise InputError("A Jastrow factor of the form dtn has no 'optimize.two_body': leave that out.")


def mark_as_chosen(parameters: orm.Dict, names: Sequence[str]) -> None:
    """Note on a builder's `optimize.parameters` that these of its values stand for `auto`."""
    if names:
        parameters.base.extras.set(_CHOSEN, {name: parameters[name] for name in names})


def _reopened(parameters: orm.Dict) -> Settings:
    """Return the settings of a port's form, with `auto` again where the user has left the choice open."""
    values, chosen = parameters.get_dict(), parameters.base.extras.get(_CHOSEN, {})
    if "form" in values:  # Parameters without a form are of an earlier release, which had no `auto`.
        values.setdefault("four_body", AUTO)
    if not parameters.is_stored:
        values |= {name: AUTO for name, value in chosen.items() if values.get(name) == value}
    return replace(overridden(Settings(), {"optimize": form_in(values)}), given=frozenset())


def settled_inputs(inputs: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return a run's inputs with the form that suits them, now that the user has finished changing them.

    If an input that this needs is missing, they are returned as they are.
    """
    parameters = inputs.get("optimize", {}).get("parameters")
    structure, code = inputs.get("structure"), inputs.get("vmc_code")
    if not (
        isinstance(parameters, orm.Dict)
        and isinstance(structure, orm.StructureData)
        and isinstance(code, orm.AbstractCode)
    ):
        return inputs
    settings = _reopened(parameters)
    if not (names := settings.optimize.undecided):
        return inputs
    previous = inputs.get("previous", {})
    for node in (previous.get("jastrow"), previous.get("checkpoint"), inputs.get("initial_jastrow")):
        if isinstance(node, JastrowData):
            settings = following(settings, node.get_model())
    sampler = engine_of(code, "vmc")
    optimize = settled(settings, site_symbols(structure), any(structure.pbc), sampler).optimize
    values = parameters.get_dict() | {name: getattr(optimize, name) for name in names}
    if values == parameters.get_dict():
        return inputs
    return {**inputs, "optimize": {**inputs["optimize"], "parameters": orm.Dict(values)}}


class SettlesForm:
    """A WorkChain with this base and the ports of a run gets its `settled_inputs` before they are stored."""

    def __init__(self, inputs: Any = None, *arguments: Any, **options: Any) -> None:
        # The validator comes next, and says what is wrong with unsuitable inputs.
        with suppress(InputError):
            inputs = settled_inputs(inputs or {})
        super().__init__(inputs, *arguments, **options)  # type: ignore[call-arg]
