"""This module does the work of `clean`."""

from typing import Any

import click
from aiida import orm

from aiida_vmclagrange.client.export import nodes_in_group
from aiida_vmclagrange.client.profile import open_profile
from aiida_vmclagrange.client.queries import load_node
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.runtime.claims import has_ended
from aiida_vmclagrange.runtime.stranded import wind_up
from aiida_vmclagrange.runtime.workdirs import folders_of, remove_folders

_OURS = "aiida.workflows:vmclagrange."


def _successful() -> list[orm.WorkChainNode]:
    """Return the runs and studies that a user started and that have succeeded."""
    filters = {"process_type": {"like": f"{_OURS}%"}, "attributes.exit_status": 0}
    nodes = orm.QueryBuilder().append(orm.WorkChainNode, filters=filters).all(flat=True)
    return [node for node in nodes if node.caller is None]


def clean_command(
    identifiers: tuple[str, ...], group: str | None, everything: bool, dry_run: bool, profile: str | None
) -> None:
    """Remove the job folders of the chosen runs and studies, or only list them in a dry run."""
    if not (identifiers or group or everything):
        raise InputError("Name the runs to clean, or give --group or --all.")
    open_profile(profile)
    named = [load_node(identifier, "run") for identifier in identifiers]
    for node in named:
        if not (node.process_type or "").startswith(_OURS):
            raise InputError(f"Node {node.pk} is no run or study.")
        if not has_ended(node):
            raise InputError(f"Run {node.pk} has not ended, so its folders are still needed.")
    grouped: list[Any] = [node for node in nodes_in_group(group) if has_ended(node)] if group else []
    if not dry_run:
        for node in (*named, *grouped):
            wind_up(node)  # a stranded job's checkpoint is nowhere but in its folder
    folders = folders_of([*named, *grouped, *(_successful() if everything else [])])
    if dry_run:
        click.echo("\n".join(f"{folder.computer.label}:{folder.get_remote_path()}" for folder in folders))
        return
    removed = remove_folders(folders)
    click.echo(f"Removed {removed} job folder(s).")
    if removed < len(folders):
        click.echo(
            f"Left {len(folders) - removed} of another user, or on a computer that is not configured here."
        )
