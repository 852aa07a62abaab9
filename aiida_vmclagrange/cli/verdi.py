"""This module offers `list`, `show` and `export` under `verdi data vmclagrange`, in verdi's own profile."""

import copy
from typing import Any

import click
from aiida.manage import get_manager

from aiida_vmclagrange.cli.main import cli
from aiida_vmclagrange.errors import InputError


@click.group("vmclagrange")
def data() -> None:
    """List, show and export QMC forces."""


def _in_verdi(command: click.Command) -> click.Command:
    def callback(**options: Any) -> None:
        profile: Any = get_manager().get_profile()
        try:
            command.callback(**options, profile=profile and profile.name)  # type: ignore[misc]
        except InputError as error:
            raise click.ClickException(str(error)) from None

    twin = copy.copy(command)
    twin.params, twin.callback = [option for option in command.params if option.name != "profile"], callback
    return twin


for name in {"list", "show", "export"} & set(cli.commands):
    data.add_command(_in_verdi(cli.commands[name]))
