"""This module turns a command's options into a request, and prints what has been understood."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml
from ase import Atoms

from aiida_vmclagrange.calcjobs.engines import STEPS, Role
from aiida_vmclagrange.cli.output import announce
from aiida_vmclagrange.client.profile import open_profile
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.electrons import electronic_state
from aiida_vmclagrange.formats.settings_file import read_settings
from aiida_vmclagrange.model.settings import as_json
from aiida_vmclagrange.workflows.inputs.request import CheckedRun, Request


def read_request(
    profile: str | None,
    protocol: str,
    seed: int | None,
    settings_path: Path | None,
    roles: Iterable[Role] = STEPS,
    **options: Any,
) -> Request:
    """Return the request that a command's options stand for.

    The profile is opened only if a code has to be looked up, so neither bad input nor a dry run makes one.

    Args:
        profile: The name of the AiiDA profile, or None for the default one.
        protocol: The name of the protocol to start from.
        seed: The seed of the run, or None for a random one.
        settings_path: The file of --settings, if there is one.
        roles: The roles for which the command needs a code.
        **options: The other options that change a setting.
    """
    request = Request.parse(
        protocol, seed, read_settings(settings_path) if settings_path else None, **options
    )
    for role in roles:
        if not request.is_embedded(role):
            open_profile_with(request.code_name(role), profile)
    return request


def open_profile_with(code: str, profile: str | None) -> None:
    """Open the profile that should hold this code. If there is none, the error names the code."""
    open_profile(profile, missing=f"There is no code '{code}' yet: add it with `aiida-vmclagrange setup`.")


def atom_numbers(text: str, count: int) -> list[int]:
    """Return the numbers in a list such as "1,4-9". `count`, the number of atoms, bounds a huge range."""
    numbers: list[int] = []
    for part in text.split(","):
        if not (match := re.fullmatch(r"\s*(\d{1,9})(?:-(\d{1,9}))?\s*", part)):
            raise InputError(f"'{text}' is not a list of atoms such as 1,4-9.")
        first, last = sorted((int(match[1]), int(match[2] or match[1])))
        # One number beyond the last atom is enough to have the list refused.
        numbers += range(first, min(last, max(first, count + 1)) + 1)
    return numbers


def announce_states(runs: Iterable[CheckedRun]) -> None:
    """Print the charge and spin of these runs, as `announce_choices` does."""
    announce_choices(
        (run.atoms, {"charge": run.request.settings.scf.charge, "spin": run.request.settings.scf.spin})
        for run in runs
    )


def announce_choices(choices: Iterable[tuple[Atoms, Mapping[str, int]]]) -> None:
    """Print the charge and spin if a file has stated either, and warn where the user overrules the file.

    Each choice is a structure with the `charge` and `spin` that are computed. No line is printed twice.
    """
    lines = []
    for atoms, chosen in choices:
        own = electronic_state(atoms)
        lines += [
            f"Warning: the file gives a {name} of {value}, but --{name} or scf.{name} sets {chosen[name]}."
            for name, value in own.items()
            if value != chosen[name]
        ]
        lines += [f"The charge is {chosen['charge']} and the spin {chosen['spin']}."] * bool(own)
    for line in dict.fromkeys(lines):
        announce(line)


def dry_run_text(atoms: Atoms, request: Request) -> str:
    """Return what --dry-run prints: the atoms and the cell in Å, and then every setting as YAML."""

    def row(label: str, vector: Any) -> str:
        return f"  {label:<3}" + "".join(f"{round(value, 8) + 0.0:16.8f}" for value in vector)

    lines = [f"{len(atoms)} atoms, in angstrom:", *map(row, atoms.get_chemical_symbols(), atoms.positions)]
    if atoms.pbc.any():
        lines += ["Periodic cell, in angstrom:", *map(row, "abc", atoms.cell.array)]
    choices = {
        "protocol": request.settings.protocol,
        "seed": "random" if request.seed is None else request.seed,
    }
    return "\n".join(
        [*lines, "", yaml.safe_dump(choices | as_json(request.settings), sort_keys=False).rstrip()]
    )
