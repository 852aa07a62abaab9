"""This module finds the computer and the program that `setup` is to register as a code."""

import shutil
from pathlib import Path

from aiida import orm
from aiida.common import NotExistent

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.workflows.inputs.codes import local_computer


def find_computer(label: str | None) -> orm.Computer:
    """Return the configured computer with this label, or the local one for None."""
    if label is None:
        return local_computer()
    try:
        computer = orm.load_computer(label=label)
    except NotExistent:
        raise InputError(f"There is no computer '{label}': add it with `verdi computer setup`.") from None
    if not computer.is_configured:
        raise InputError(f"The computer '{label}' is not configured: run `verdi computer configure`.")
    return computer


def find_executable(path: str, computer: orm.Computer) -> str:
    """Return the path by which jobs on the computer start a program.

    A bare name that is not found here is left to the job's shell, since it may exist only on another computer
    or after a `module load`.
    """
    if computer.transport_type == "core.local":
        if found := shutil.which(Path(path).expanduser() if "/" in path else path):
            return str(Path(found).absolute())
        if "/" in path:
            raise InputError(f"There is no executable file {path}.")
    elif "/" in path and not path.startswith("/"):
        raise InputError(f"The path of a program on {computer.label} must be absolute, and {path} is not.")
    return path
