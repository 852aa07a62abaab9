"""This module starts the process of a command, either here or in the daemon."""

import contextlib
import json
import sys
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import click
from aiida import orm
from aiida.engine import ProcessBuilder
from ase import Atoms

from aiida_vmclagrange.cli.output import announce, require_figure, require_json_file
from aiida_vmclagrange.cli.progress import ProgressDisplay
from aiida_vmclagrange.cli.request import dry_run_text
from aiida_vmclagrange.client.launch import hand_to_daemon, run_here
from aiida_vmclagrange.client.profile import open_profile
from aiida_vmclagrange.runtime.foreground import Interrupted
from aiida_vmclagrange.workflows.inputs.request import Request
from aiida_vmclagrange.workflows.readout.ways_on import way_on


@dataclass(frozen=True)
class Launch:
    """A `Launch` holds the options that say how a run or study is started, and where its result goes.

    Each field is the option of the same name. `json_path` is --json, and `figure_path` is --figure.
    """

    json_path: Path | None
    submit: bool
    label: str | None
    group: str | None
    profile: str | None
    max_running: int | None = None
    figure_path: Path | None = None
    dry_run: bool = False
    clean_workdir: bool = False

    @classmethod
    def take_from(cls, options: dict[str, Any]) -> Self:
        """Remove these options from a command's, and check that their files can be written."""
        taken = cls(**{field.name: options.pop(field.name) for field in fields(cls) if field.name in options})
        require_json_file(taken.json_path)
        require_figure(taken.figure_path)
        return taken

    def goes_ahead(self, atoms: Atoms, request: Request, plan: str = "") -> bool:
        """Say whether the process is to be started, and if so open or make the profile.

        A dry run instead prints the `plan`, the atoms and the settings.
        """
        if self.dry_run:
            click.echo(f"{plan}\n\n{dry_run_text(atoms, request)}".lstrip())
        else:
            open_profile(self.profile, announce)
        return not self.dry_run

    def _add_to_group(self, node: orm.ProcessNode) -> None:
        if self.group:
            orm.Group.collection.get_or_create(self.group)[0].add_nodes(node)

    def _run_here(self, builder: ProcessBuilder) -> orm.ProcessNode:
        try:
            with ProgressDisplay() as display:
                return run_here(builder, display.update, self._add_to_group)
        except Interrupted as interruption:
            with contextlib.suppress(OSError):  # the terminal may have been closed
                announce(f"Error: The run was interrupted.{way_on(interruption.node)}")
            sys.exit(128 + interruption.number)

    def run(self, builder: ProcessBuilder, capped: Any = None) -> Any:
        """Run the process and return its node once it has ended, or submit it and return None.

        `capped` is the namespace that has the port `max_running`, if that is not the builder itself.
        """
        if self.max_running:
            (builder if capped is None else capped)["max_running"] = self.max_running
        if self.clean_workdir:
            builder["clean_workdir"] = True
        if self.label:
            builder["metadata"]["label"] = self.label
        if not self.submit:
            return self._run_here(builder)
        node = hand_to_daemon(builder, announce)
        self._add_to_group(node)
        announce(f"Submitted; `aiida-vmclagrange show {node.pk}` prints the result once it is there.")
        click.echo(node.uuid)
        if self.json_path:
            self.json_path.write_text(json.dumps({"uuid": node.uuid}) + "\n")
        return None
