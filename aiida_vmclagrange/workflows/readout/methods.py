"""This module describes a finished run's method: the choices that its mean energy and forces depend on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from aiida_vmclagrange.calcjobs.engines import TURBORVB, engine_of
from aiida_vmclagrange.data.structures import site_symbols
from aiida_vmclagrange.model.parameters import form_in
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.model.settings import OptimizeSettings
from aiida_vmclagrange.workflows.readout import summaries
from aiida_vmclagrange.workflows.readout.releases import has_optimized_exponents

_NO_FOUR_BODY = " without four-body terms"


class JastrowText(NamedTuple):
    """A `JastrowText` describes the Jastrow factor of one run.

    Attributes:
        text: Its size, and whatever else sets it apart from the paper's with four-body terms.
        is_automatic: Whether it has four-body terms just if `auto` gives them to the run's atoms.
    """

    text: str
    is_automatic: bool


class Method(NamedTuple):
    """A `Method` holds the choices with which one run was computed.

    Attributes:
        run: The run's PK.
        text: The description that a data set stores as its `method`.
        parts: The value of each choice, under the noun that a message uses for it.
        tables: For the basis and the core potential of each element, the name and the numbers. Two files of
            one name can hold different numbers.
        jastrow: The Jastrow factor, which is not among the `parts` since it may depend on the atoms.
    """

    run: int
    text: str
    parts: dict[str, str]
    tables: Json
    jastrow: JastrowText


def jastrow_text(run: Any) -> JastrowText:
    """Return the description of a run's Jastrow factor."""
    form, structure = form_in(run.inputs.optimize.parameters.get_dict()), run.inputs.structure
    if form["size"] == "none":
        return JastrowText("none", is_automatic=True)
    automatic = OptimizeSettings(form["size"], form["form"]).resolved(
        site_symbols(structure), any(structure.pbc)
    )
    text = (
        summaries.jastrow_name(summaries.jastrow_entries(run))
        + f" ({form['two_body']})" * (form["two_body"] != "pade")
        + _NO_FOUR_BODY * (not form["four_body"])
        + " with optimised exponents" * has_optimized_exponents(run.outputs.jastrow)
    )
    return JastrowText(text, form["four_body"] == automatic.four_body)


def comparable_texts(factors: Sequence[JastrowText]) -> list[str]:
    """Return a text for each Jastrow factor. Two are equal if the factors count as one method.

    If `auto` would have chosen all of them, it makes no difference that only some have four-body terms.
    """
    if all(factor.is_automatic for factor in factors):
        return [factor.text.replace(_NO_FOUR_BODY, "") for factor in factors]
    return [factor.text for factor in factors]


def method_of(run: Any) -> Method:
    """Return the method of a run of `vmclagrange.forces` that has forces."""
    method, sampler = summaries.method(run), engine_of(run.inputs.vmc_code, "vmc")
    jastrow = jastrow_text(run)
    parts = {
        "kind of QMC": method["qmc"].upper(),
        "functional": method["xc"],
        "basis": method["basis"],
        "core potentials": method["ecp"],
        "orbitals": "optimised" if method["optimized_orbitals"] else "frozen",
        "sampler": sampler.name,
    }
    text = (
        "{} {xc}/{basis}/{ecp} Jastrow {}".format(parts["kind of QMC"], jastrow.text, **method)
        + " with optimised orbitals" * method["optimized_orbitals"]
        + " by TurboRVB" * (sampler == TURBORVB)
    )
    if dmc := method.get("dmc"):
        text += f" with {summaries.dmc_text(dmc)}"
        # Compare the time step that was asked for. A run that had to halve it is only more accurate.
        asked = dmc | {"time_step": dmc["time_step"] * 2 ** dmc["halvings"]}
        parts["settings of DMC"] = f"{summaries.dmc_text(asked)}, horizon {dmc['horizon']:g}"
    tables = {
        f"{noun} of {element}": (node.name, table)
        for noun, node in (("basis", run.inputs.basis), ("core potential", run.inputs.ecp))
        for element, table in node.base.attributes.get("elements").items()
    }
    return Method(run.pk, text, parts, tables, jastrow)


def first_difference(methods: Sequence[Method]) -> str | None:
    """Return a clause that names two runs and a choice in which they differ, or None if none do."""
    first: dict[str, tuple[int, str, Any]] = {}
    for method, factor in zip(methods, comparable_texts([own.jastrow for own in methods]), strict=True):
        choices = {noun: (name, name) for noun, name in method.parts.items()} | method.tables
        choices["Jastrow factor"] = method.jastrow.text, factor
        for noun, (name, value) in choices.items():
            run, other_name, other = first.setdefault(noun, (method.run, name, value))
            if value != other:
                names = f"{other_name} against {name}" if name != other_name else f"two files called {name}"
                return f"The runs {run} and {method.run} differ in the {noun} ({names})"
    return None
