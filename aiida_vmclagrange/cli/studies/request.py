"""What the studies' commands do alike: check the options, and launch."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import click
from aiida.engine import ProcessBuilder
from ase import Atoms

from aiida_vmclagrange.cli.output import announce, require_writable
from aiida_vmclagrange.cli.request import checked_settings, launch, understood
from aiida_vmclagrange.cli.structure import warn_of_bohr
from aiida_vmclagrange.cli.studies.report import require_figure
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.settings_file import read_settings
from aiida_vmclagrange.formats.structures import electronic_state, read_frames
from aiida_vmclagrange.workflows import checks
from aiida_vmclagrange.workflows.profile import open_profile
from aiida_vmclagrange.workflows.settings import Settings


@dataclass(frozen=True)
class Launch:
    """The options that say how a study is run, and where its result goes."""

    json_path: Path | None
    submit: bool
    label: str | None
    group: str | None
    profile: str | None
    max_running: int | None
    figure_path: Path | None = None
    dry_run: bool = False

    @classmethod
    def take_from(cls, options: dict[str, Any]) -> Self:
        taken = cls(**{field.name: options.pop(field.name) for field in fields(cls) if field.name in options})
        require_writable(taken.json_path)
        require_figure(taken.figure_path)
        return taken

    def run(self, builder: ProcessBuilder, capped: Any = None) -> Any:
        """The node once it has ended, or None if it was submitted. `capped` has the port `max_running`."""
        if self.max_running:
            (builder if capped is None else capped)["max_running"] = self.max_running
        return launch(builder, self.submit, self.json_path, self.label, self.group)


def checked_frames(frames: dict[str, Atoms], how: Launch, options: dict[str, Any]) -> Settings:
    """The settings of the first frame, once all frames are known to run. The keys name them in a refusal."""
    choices = {name: value for name, value in options.items() if name != "seed"}
    kinds: dict[str, Any] = {}
    for name, atoms in frames.items():
        kind = repr((atoms.get_chemical_formula(), atoms.pbc.any(), electronic_state(atoms)))
        try:
            if kind not in kinds:
                settings = checked_settings(atoms, profile=how.profile, **choices)
                kinds[kind] = settings, checks.load_basis_and_ecp(atoms.get_chemical_symbols(), settings)
            checks.checked_system(atoms, *kinds[kind][1])
        except InputError as error:
            raise InputError(f"{name}: {error}" if kinds else str(error)) from None
    return next(iter(kinds.values()))[0]


def builder_arguments(
    atoms: Atoms, plan: str, settings: Settings, how: Launch, options: dict[str, Any]
) -> dict[str, Any] | None:
    """For `get_builder_from_protocol`, with the profile open. A dry run prints the `plan` and gets None."""
    if how.dry_run:
        click.echo(f"{plan}\n\n{understood(atoms, options['protocol'], options['seed'], settings)}")
        return None
    open_profile(how.profile, announce)
    arguments = dict(options)
    path = arguments.pop("settings_path")
    return arguments | {"overrides": read_settings(path) if path else None}


def load_frames(path: Path, selection: str | None, unit: str | None) -> list[Atoms]:
    frames = read_frames(path, selection, unit)
    warn_of_bohr(frames[0], path, unit)
    return frames


def by_index(frames: list[Atoms]) -> dict[str, Atoms]:
    return {f"Frame {atoms.info['frame']}": atoms for atoms in frames}
