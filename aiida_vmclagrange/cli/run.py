"""`run` and `refine`."""

from pathlib import Path
from typing import Any

import click

from aiida_vmclagrange.cli.output import announce, report, require_writable
from aiida_vmclagrange.cli.request import checked_settings, launch, understood
from aiida_vmclagrange.cli.structure import load_structure
from aiida_vmclagrange.formats.settings_file import read_settings
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.previous import jastrow_settings
from aiida_vmclagrange.workflows.profile import open_profile
from aiida_vmclagrange.workflows.queries import load_jastrow, load_run


def run_command(
    structure: str,
    unit: str | None,
    protocol: str,
    seed: int | None,
    jastrow_from: str | None,
    json_path: Path | None,
    dry_run: bool,
    submit: bool,
    label: str | None,
    group: str | None,
    profile: str | None,
    **options: Any,
) -> None:
    atoms, source = load_structure(structure, unit, profile)
    start = form = None
    if jastrow_from:
        open_profile(profile)
        start = load_jastrow(jastrow_from)
        form = {"optimize": jastrow_settings(start.get_model())}
    settings = checked_settings(atoms, protocol, profile=profile, base=form, **options)
    require_writable(json_path)
    if dry_run:
        click.echo(understood(atoms, protocol, seed, settings))
        return
    open_profile(profile, announce)
    builder = ForcesWorkChain.get_builder_from_protocol(
        source, protocol, seed=seed, initial_jastrow=start, overrides=settings
    )
    if node := launch(builder, submit, json_path, label, group):
        report(node, json_path)


def refine_command(
    identifier: str,
    settings_path: Path | None,
    json_path: Path | None,
    submit: bool,
    label: str | None,
    group: str | None,
    profile: str | None,
    **options: Any,
) -> None:
    overrides = read_settings(settings_path) if settings_path else None
    require_writable(json_path)
    open_profile(profile)
    builder = ForcesWorkChain.get_builder_from_run(load_run(identifier), overrides=overrides, **options)
    if node := launch(builder, submit, json_path, label, group):
        report(node, json_path)
