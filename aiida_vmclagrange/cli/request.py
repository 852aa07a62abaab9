"""From a command's options to checked settings, and from a builder to a finished or submitted process."""

import json
from pathlib import Path
from typing import Any

import click
import yaml
from aiida import orm
from aiida.engine import ProcessBuilder
from ase import Atoms

from aiida_vmclagrange.calcjobs.engines import EMBEDDED, Engine, Role, engine_of
from aiida_vmclagrange.cli.output import announce
from aiida_vmclagrange.cli.progress import ProgressDisplay
from aiida_vmclagrange.formats.settings_file import read_settings
from aiida_vmclagrange.formats.structures import electronic_state
from aiida_vmclagrange.workflows import checks
from aiida_vmclagrange.workflows.codes import find_code
from aiida_vmclagrange.workflows.launch import hand_to_daemon, run_here
from aiida_vmclagrange.workflows.profile import open_profile
from aiida_vmclagrange.workflows.settings import Settings, resolve, shorthand


def chosen_engine(settings: Settings, role: Role, profile: str | None) -> Engine:
    """The embedded engines are known without a profile, so bad input or a dry run never makes one."""
    if (code := settings[f"{role}_code"]) == EMBEDDED[role].name:
        return EMBEDDED[role]
    open_profile(profile, missing=f"There is no code '{code}' yet: add it with `aiida-vmclagrange setup`.")
    return engine_of(find_code(code, role), role)


def checked_settings(
    atoms: Atoms,
    protocol: str,
    settings_path: Path | None,
    profile: str | None,
    base: Settings | None = None,
    **options: Any,
) -> Settings:
    """Each overrides the one before: protocol, `base`, the file's header, `--settings`, the options."""
    from_header = shorthand(**electronic_state(atoms))
    from_file = read_settings(settings_path) if settings_path else None
    settings = resolve(protocol, base, from_header, from_file, shorthand(**options))
    engines = chosen_engine(settings, "scf", profile), chosen_engine(settings, "vmc", profile)
    system = checks.checked_system(atoms, *checks.load_basis_and_ecp(atoms.get_chemical_symbols(), settings))
    checks.check_run(system, settings, *engines)
    if from_header:
        announce("The charge is {charge} and the spin {spin}.".format(**settings["scf"]))
    return settings


def understood(atoms: Atoms, protocol: str, seed: int | None, settings: Settings) -> str:
    """What `--dry-run` prints."""

    def row(label: str, vector: Any) -> str:
        return f"  {label:<3}" + "".join(f"{round(value, 8) + 0.0:16.8f}" for value in vector)

    lines = [f"{len(atoms)} atoms, in angstrom:", *map(row, atoms.get_chemical_symbols(), atoms.positions)]
    if atoms.pbc.any():
        lines += ["Periodic cell, in angstrom:", *map(row, "abc", atoms.cell.array)]
    choices = {"protocol": protocol, "seed": "random" if seed is None else seed}
    return "\n".join([*lines, "", yaml.safe_dump(choices | settings, sort_keys=False).rstrip()])


def launch(
    builder: ProcessBuilder, submit: bool, json_path: Path | None, label: str | None, group: str | None
) -> Any:
    """The node once it has ended; None if it was submitted, and then its UUID is printed."""

    def file_away(node: orm.ProcessNode) -> None:
        if group:
            orm.Group.collection.get_or_create(group)[0].add_nodes(node)

    if label:
        builder["metadata"]["label"] = label
    if not submit:
        with ProgressDisplay() as display:
            return run_here(builder, display.update, file_away)
    node = hand_to_daemon(builder, announce)
    file_away(node)
    announce(f"Submitted; `aiida-vmclagrange show {node.pk}` prints the result once it is there.")
    click.echo(node.uuid)
    if json_path:
        json_path.write_text(json.dumps({"uuid": node.uuid}) + "\n")
    return None
