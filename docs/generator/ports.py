"""This module writes the reference of each process's inputs and outputs, from its spec."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from aiida.engine import BaseRestartWorkChain, CalcJob, WorkChain

from aiida_vmclagrange.workflows.inputs.controls import CONTROLS
from docs.generator import processes
from docs.generator.markdown import Row, code, prose, table, without_repeats, wrapped

_INTRODUCTION = """
# Ports

These are the inputs and outputs of each AiiDA process. A [builder](python.md#builders) fills the inputs
for you. A name with `.*` is a namespace that takes any keys.

AiiDA's own ports are left out: `metadata`, a step's `max_iterations` and `clean_workdir`, a job's `code` and
`retrieved`, and the like. `verdi plugin list aiida.workflows vmclagrange.forces` prints a process in full.

A run exposes these ports of each step in that step's namespace, as in `scf.max_iterations`,
`sample.handler_overrides`, `response.clean_workdir` and `optimize.metadata.label`.

A run that fails still gives the outputs that it had. Its `forces` node has the arrays `energy`,
`forces_biased`, `forces_correction` and `forces_unbiased`, and the same three for `pressure` and `stress`.
The error bars of each are in an array whose name ends in `_error`.
The array `covariance` is that of the unbiased force components,
`stress_covariance` that of the unbiased stress, and `forces_stress_covariance` that between the two.
"""
_AIIDAS = ("metadata", *CONTROLS)


def _types(port: Any) -> str:
    kinds = port.valid_type if isinstance(port.valid_type, tuple) else (port.valid_type,)
    return ", ".join(code(kind.__name__) for kind in kinds if kind not in (None, type(None)))


def _rows(namespace: Mapping[str, Any], prefix: str = "") -> Iterator[Row]:
    for name, port in namespace.items():
        if prefix and name in _AIIDAS:
            continue
        nested = isinstance(port, Mapping)
        if nested and len(port):
            yield from _rows(port, f"{prefix}{name}.")
            continue
        if not port.help:
            raise ValueError(f"The port {prefix}{name} has no help text.")
        kind = ", ".join(filter(None, [_types(port), "" if port.required else "optional"]))
        yield code(prefix + name + ".*" * nested), kind, prose(port.help)


def _own_rows(process: Any, side: str) -> list[Row]:
    """Return the rows of the "inputs" or "outputs" that are not AiiDA's own, the required ones first."""
    base: Any = next(base for base in (CalcJob, BaseRestartWorkChain, WorkChain) if issubclass(process, base))
    ports, inherited = (getattr(kind.spec(), side) for kind in (process, base))
    own = sorted(set(ports) - set(inherited), key=lambda name: (not ports[name].required, name))
    return list(_rows({name: ports[name] for name in own}))


def paragraphs() -> Iterator[str]:
    """Yield the paragraphs of the page."""
    yield _INTRODUCTION
    explained: dict[str, list[Row]] = {}
    parts = {"WorkChains": processes.workchains(), "Steps": processes.steps(), "Jobs": processes.jobs()}
    for title, members in parts.items():
        yield f"## {title}"
        for name, process in members.items():
            yield f"### {code(name)}"
            description, *_ = (inspect.getdoc(process) or "").partition("\n\nContext:")
            yield from (wrapped(prose(text)) for text in description.split("\n\n"))
            inputs = _own_rows(process, "inputs")
            yield from without_repeats(("Input", "Type", "Meaning"), inputs, explained)
            yield table(("Output", "Type", "Meaning"), _own_rows(process, "outputs"))
            if not explained:
                explained[name] = inputs
