"""This module writes the exit codes of each process, with their meanings from `exit_codes.yaml`."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml
from aiida.engine import CalcJob
from aiida_cp2k.calculations import Cp2kCalculation

from aiida_vmclagrange.errors import FAILURES
from aiida_vmclagrange.runtime.lean import LeanWorkChain
from docs.generator import processes
from docs.generator.markdown import Row, code, table

MEANINGS = Path(__file__).with_suffix(".yaml")
_HEADER = ("Code", "Name", "Meaning")

_INTRODUCTION = """
# Exit codes

## The command line

| Status | Meaning |
|---|---|
| 0 | Success |
| 1 | A run failed or missed its target, a frame failed, or a check's verdict is `failed` |
| 2 | Bad input |
| 129, 130, 143 | Interrupted by SIGHUP (a closed terminal), SIGINT (Ctrl-C) or SIGTERM |

The other codes on this page are those of AiiDA's processes. `list` shows them, as in `failed [502]`.
A process's exit message names the cause, and `verdi process report PK` tells the rest.
"""
_JOBS = """
## Jobs

Every engine has the same codes. [Recover from faults](../how-to/recover-from-faults.md) says what is tried
after each. A CP2K job also declares the codes of aiida-cp2k's parser, but never gives them.
"""
_STEPS = """
## Steps

A step repeats its job after a fault. When it gives up, it ends with the code of its last job, or with one of
these. The steps are {}.
"""

Codes = set[tuple[int, str]]


def _codes(*members: Any) -> Codes:
    return {(found.status, label) for member in members for label, found in member.spec().exit_codes.items()}


def _table(section: str, codes: Codes, meanings: Mapping[str, Mapping[str, str]]) -> str:
    known = meanings.get(section, {})
    if missing := sorted(label for _, label in codes if not known.get(label)):
        raise ValueError(f"Give {', '.join(missing)} a meaning under '{section}' in {MEANINGS}.")
    if gone := sorted(set(known) - {label for _, label in codes}):
        raise ValueError(f"Remove {', '.join(gone)} from '{section}' in {MEANINGS}: the code has none.")
    rows: list[Row] = [(str(status), code(label), known[label]) for status, label in sorted(codes)]
    return table(_HEADER, rows)


def paragraphs() -> Iterator[str]:
    meanings = yaml.safe_load(MEANINGS.read_text(encoding="utf-8"))
    common = _codes(LeanWorkChain)
    unused = {label for _, label in _codes(Cp2kCalculation)} - {*FAILURES, *CalcJob.spec().exit_codes}
    of_jobs = {entry for entry in _codes(*processes.jobs().values()) - common if entry[1] not in unused}

    yield _INTRODUCTION
    yield "## WorkChains"
    for name, chain in processes.workchains().items():
        yield f"### {code(name)}"
        yield _table(name, _codes(chain) - common, meanings)
    yield _STEPS.format(", ".join(map(code, processes.steps())))
    yield _table("steps", _codes(*processes.steps().values()) - common - of_jobs, meanings)
    yield _JOBS
    yield _table("jobs", of_jobs, meanings)
    yield "## Any process"
    yield _table("any", common, meanings)
