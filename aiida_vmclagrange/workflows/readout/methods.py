"""This module describes a finished run's method: the choices that its mean energy and forces depend on."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from aiida_vmclagrange.calcjobs.engines import TURBORVB, engine_of
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.workflows.readout import summaries
from aiida_vmclagrange.workflows.readout.releases import has_optimized_exponents


class Method(NamedTuple):
    """A `Method` holds the choices with which one run was computed.

    Attributes:
        run: The run's PK.
        text: The description that a data set stores as its `method`.
        parts: The value of each choice, under the noun that a message uses for it.
        tables: For the basis and the core potential of each element, the name and the numbers. Two files of
            one name can hold different numbers.
    """

    run: int
    text: str
    parts: dict[str, str]
    tables: Json


def jastrow_text(run: Any) -> str:
    """Return the size of a run's Jastrow factor, and whatever else sets its form apart from the default."""
    form = run.inputs.optimize.parameters
    if form["size"] == "none":
        return "none"
    return (
        form["size"]
        + f" ({form['two_body']})" * (form["two_body"] != "pade")
        + " without four-body terms" * (not form["four_body"])
        + " with optimised exponents" * has_optimized_exponents(run.outputs.jastrow)
    )


def method_of(run: Any) -> Method:
    """Return the method of a run of `vmclagrange.forces` that has forces."""
    method, sampler = summaries.method(run), engine_of(run.inputs.vmc_code, "vmc")
    parts = {
        "kind of QMC": method["qmc"].upper(),
        "functional": method["xc"],
        "basis": method["basis"],
        "core potentials": method["ecp"],
        "Jastrow factor": jastrow_text(run),
        "orbitals": "optimised" if method["optimized_orbitals"] else "frozen",
        "sampler": sampler.name,
    }
    text = (
        "{} {xc}/{basis}/{ecp} Jastrow {}".format(parts["kind of QMC"], parts["Jastrow factor"], **method)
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
    return Method(run.pk, text, parts, tables)


def first_difference(methods: Iterable[Method]) -> str | None:
    """Return a clause that names two runs and a choice in which they differ, or None if none do."""
    first: dict[str, tuple[int, str, Any]] = {}
    for method in methods:
        choices = {noun: (name, name) for noun, name in method.parts.items()} | method.tables
        for noun, (name, value) in choices.items():
            run, other_name, other = first.setdefault(noun, (method.run, name, value))
            if value != other:
                names = f"{other_name} against {name}" if name != other_name else f"two files called {name}"
                return f"The runs {run} and {method.run} differ in the {noun} ({names})"
    return None
