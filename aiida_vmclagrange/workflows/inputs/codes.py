"""This module finds the AiiDA codes that a run names. It makes those of the embedded engines on first use."""

import itertools
import sys
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import MultipleObjectsError, NotExistent
from aiida.manage import get_manager

from aiida_vmclagrange.calcjobs.engines import EMBEDDED, Engine, Role, engine_of
from aiida_vmclagrange.data.resources import runs_here
from aiida_vmclagrange.errors import InputError


def _is_local(computer: orm.Computer) -> bool:
    """Say whether the computer is this machine. One with nodes but no configuration came with an archive."""
    nodes = orm.QueryBuilder().append(orm.Node, filters={"dbcomputer_id": computer.pk}).limit(1)
    return runs_here(computer) and (computer.is_configured or not nodes.count())


def local_computer() -> orm.Computer:
    """Return the computer that runs jobs on this machine without a queue, and make it if there is none.

    It is the profile's `localhost`, unless that goes through a queue or came with an archive.
    """
    computers = {computer.label: computer for computer in orm.Computer.collection.all()}
    labels = itertools.chain(
        ["localhost", "localhost-direct"], (f"localhost-{n}" for n in itertools.count(2))
    )
    label = next(label for label in labels if label not in computers or _is_local(computers[label]))
    computer = computers.get(label)
    if computer is None:
        manager = get_manager()
        profile: Any = manager.get_profile()
        workdir = Path(manager.get_config().dirpath) / "scratch" / profile.name
        computer = orm.Computer(
            label=label,
            hostname="localhost",
            transport_type="core.local",
            scheduler_type="core.direct",
            workdir=str(workdir).replace("{", "{{").replace("}", "}}"),
        ).store()
        computer.set_minimum_job_poll_interval(1.5)
        computer.set_default_mpiprocs_per_machine(1)
    if not computer.is_configured:
        computer.configure(safe_interval=0, use_login_shell=False)
    return computer


def embedded_code(engine: Engine) -> orm.InstalledCode:
    """Return the code that runs an embedded engine in this Python interpreter, and make it if need be.

    A profile that is used from several environments gets one code for each.
    """
    computer = local_computer()
    filters = {"dbcomputer_id": computer.pk, "attributes.input_plugin": engine.plugin}
    codes = orm.QueryBuilder().append(orm.InstalledCode, filters=filters).all(flat=True)
    for code in codes:
        if str(code.filepath_executable) == sys.executable and not code.is_hidden:
            return code
    label = f"{engine.name}-{len(codes) + 1}" if codes else engine.name
    return new_code(engine, label, computer, sys.executable).store()


def new_code(
    engine: Engine,
    label: str,
    computer: orm.Computer,
    executable: str,
    mpi: bool = False,
    prepend_text: str = "",
) -> orm.InstalledCode:
    """Return an unstored code for the engine's program. A job runs the shell lines `prepend_text` first."""
    return orm.InstalledCode(
        computer=computer,
        filepath_executable=executable,
        label=label,
        default_calc_job_plugin=engine.plugin,
        with_mpi=mpi,
        prepend_text=prepend_text,
    )


def is_usable(code: orm.AbstractCode) -> bool:
    """Say whether the code can run here. An archive brings codes and computers, but no way to reach them."""
    return code.computer is not None and code.computer.is_configured


def _named(name: str) -> list[Any]:
    """Return the codes that a name fits. Labels go first, since AiiDA takes `c1` for a UUID's start."""
    label, _, machine = name.partition("@")
    codes = orm.QueryBuilder().append(orm.AbstractCode, filters={"label": label}).all(flat=True)
    if found := [code for code in codes if not machine or (code.computer and code.computer.label == machine)]:
        return found
    try:
        return [orm.load_code(name)]
    except (NotExistent, MultipleObjectsError, ValueError):
        return []


def _usable(name: str, codes: list[Any]) -> orm.AbstractCode:
    """Return the only one of these codes that can run, or raise an `InputError` that says why not."""
    usable = [code for code in codes if is_usable(code)]
    if len(shown := [code for code in usable if not code.is_hidden] or usable) == 1:
        return shown[0]
    if shown:
        raise InputError(f"Several codes are called '{name}': name one as LABEL@COMPUTER, or by its PK.")
    if codes and codes[0].computer:
        raise InputError(
            f"The code '{name}' is on the computer '{codes[0].computer.label}', which is not configured "
            "here: run `verdi computer configure`, or add a code of your own with `aiida-vmclagrange setup`."
        )
    raise InputError(f"There is no code '{name}' in this profile: add it with `aiida-vmclagrange setup`.")


def find_code(code: orm.AbstractCode | str | None, role: Role) -> orm.AbstractCode:
    """Return the code with this label, `label@computer`, PK or UUID. None is the role's embedded code.

    Raises:
        InputError: If the name fits no code that can run, or several.
    """
    if isinstance(code, orm.AbstractCode):
        return code
    if code is None or code == EMBEDDED[role].name:
        return embedded_code(EMBEDDED[role])
    return _usable(code, _named(code))


def stand_in(code: orm.AbstractCode, role: Role) -> orm.AbstractCode:
    """Return the user's own code that takes the place of one that came with an archive."""
    return find_code(None if engine_of(code, role) == EMBEDDED[role] else code.label, role)
