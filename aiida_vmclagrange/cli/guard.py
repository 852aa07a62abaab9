"""This module checks, before a command starts, that it will not overwrite a file that it needs."""

from collections.abc import Iterator
from itertools import combinations, product
from pathlib import Path
from typing import Any

import click

from aiida_vmclagrange.errors import InputError

# The type of every option that names a file to write.
DESTINATION = click.Path(path_type=Path, dir_okay=False)


def _overwrites(written: Path, other: Path) -> bool:
    """Say whether writing to one path would change another, also through a link.

    The other may be a folder, as a TREXIO file in the text format is. Adding a new file to it does no harm.
    """
    if not (written.exists() and other.exists()):
        return written.resolve() == other.resolve()
    return written.samefile(other) or written.resolve().is_relative_to(other.resolve())


def _name(parameter: click.Parameter) -> str:
    return parameter.opts[0] if isinstance(parameter, click.Option) else parameter.human_readable_name


def _sources(context: click.Context) -> Iterator[Path]:
    """Yield the paths that the command reads. A value that is no path may name a node or a basis set."""
    for parameter in context.command.params:
        takes_file = isinstance(parameter.type, click.Path) or "FILE" in (parameter.metavar or "")
        if parameter.type is not DESTINATION and (takes_file or isinstance(parameter, click.Argument)):
            given = context.params.get(str(parameter.name))
            paths = (Path(own) for own in (given if isinstance(given, tuple) else [given]) if own)
            # A folder that has the name of a run's label is no input.
            yield from filter(Path.exists if isinstance(parameter.type, click.Path) else Path.is_file, paths)


class GuardedCommand(click.Command):
    """This command refuses to write over one of its inputs, or to write two results to one file."""

    def invoke(self, ctx: click.Context) -> Any:
        written = {
            _name(parameter): path
            for parameter in self.params
            if parameter.type is DESTINATION and (path := ctx.params[str(parameter.name)])
        }
        for (option, path), source in product(written.items(), _sources(ctx)):
            if _overwrites(path, source):
                raise InputError(f"{option} would overwrite {path}, which this command reads.")
        for (first, path), (second, other) in combinations(written.items(), 2):
            if _overwrites(path, other):
                raise InputError(f"{first} and {second} would overwrite each other in {path}.")
        return super().invoke(ctx)


class GuardedGroup(click.Group):
    """This group makes each of its commands a `GuardedCommand`."""

    command_class = GuardedCommand
