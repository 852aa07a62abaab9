"""`run`."""

import json
from pathlib import Path
from typing import Any

import click
import yaml
from ase import Atoms

from aiida_vmclagrange.calcjobs.engines import EMBEDDED, Engine, Role, engine_of
from aiida_vmclagrange.cli.output import announce, report, require_writable
from aiida_vmclagrange.cli.progress import ProgressDisplay
from aiida_vmclagrange.formats.settings_file import read_settings
from aiida_vmclagrange.formats.structures import electronic_state, read_structure
from aiida_vmclagrange.workflows import checks
from aiida_vmclagrange.workflows.codes import find_code
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.launch import hand_to_daemon, run_here
from aiida_vmclagrange.workflows.profile import open_profile
from aiida_vmclagrange.workflows.settings import Settings, resolve, shorthand


def _engine(code: str | None, role: Role, profile: str | None) -> Engine:
    """The embedded engines are known without a profile, so bad input or a dry run never makes one."""
    if code in (None, EMBEDDED[role].name):
        return EMBEDDED[role]
    open_profile(profile)
    return engine_of(find_code(code, role), role)


def _understood(atoms: Atoms, settings: Settings) -> str:
    def row(label: str, vector: Any) -> str:
        return f"  {label:<3}" + "".join(f"{round(value, 8) + 0.0:16.8f}" for value in vector)

    lines = [f"{len(atoms)} atoms, in angstrom:", *map(row, atoms.get_chemical_symbols(), atoms.positions)]
    if atoms.pbc.any():
        lines += ["Periodic cell, in angstrom:", *map(row, "abc", atoms.cell.array)]
    return "\n".join([*lines, "", yaml.safe_dump(settings, sort_keys=False).rstrip()])


def run_command(
    structure: Path,
    protocol: str,
    seed: int | None,
    scf_code: str | None,
    vmc_code: str | None,
    settings_path: Path | None,
    json_path: Path | None,
    dry_run: bool,
    submit: bool,
    profile: str | None,
    **options: Any,
) -> None:
    atoms = read_structure(structure)
    from_header = shorthand(**electronic_state(atoms))
    settings = resolve(
        protocol, from_header, settings_path and read_settings(settings_path), shorthand(**options)
    )
    engines = _engine(scf_code, "scf", profile), _engine(vmc_code, "vmc", profile)
    system = checks.checked_system(atoms, *checks.load_basis_and_ecp(atoms.get_chemical_symbols(), settings))
    checks.check_run(system, settings, *engines)
    require_writable(json_path)
    if dry_run:
        choices = {"protocol": protocol, "scf_engine": engines[0].name, "vmc_engine": engines[1].name}
        click.echo(_understood(atoms, choices | {"seed": "random" if seed is None else seed} | settings))
        return

    if from_header:
        announce("Running with charge {charge} and spin {spin}.".format(**settings["scf"]))
    open_profile(profile, announce)
    builder = ForcesWorkChain.get_builder_from_protocol(
        atoms, protocol, scf_code=scf_code, vmc_code=vmc_code, seed=seed, overrides=settings
    )
    if submit:
        node = hand_to_daemon(builder, announce)
        announce(f"Submitted; `aiida-vmclagrange show {node.pk}` prints the result once it is there.")
        click.echo(node.uuid)
        if json_path:
            json_path.write_text(json.dumps({"uuid": node.uuid}) + "\n")
        return
    with ProgressDisplay() as display:
        finished: Any = run_here(builder, display.update)
    report(finished, json_path)
