"""This module tells whether the command that steps a run is still alive.

AiiDA's database cannot tell, since a command that is killed leaves its processes `Waiting`. So a command
holds a lock on a file in the profile's storage. The kernel frees that lock however the command ends, keeps
it while the command is only suspended, and is not misled by a process id that has been reused.
"""

import contextlib
import fcntl
import socket
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from aiida import orm
from aiida.manage import get_manager
from aiida.storage.psql_dos import PsqlDosBackend

_EXTRA = "vmclagrange_command"
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")

# The tasks that step a process's children inherit this, so that only the topmost process is claimed.
_is_claimed = ContextVar("is_claimed", default=False)


def _boot() -> str | None:
    """Return the id of this boot. Containers share it, and their locks, but not their host names."""
    return _BOOT_ID.read_text().strip() if _BOOT_ID.exists() else None


class Claim(NamedTuple):
    """A command's hold on the process that it launched, and on all processes below that one.

    Attributes:
        node: The process that the command launched.
        host: The name of the machine that the command runs on.
        boot: The id of that machine's boot, where Linux gives one.
    """

    node: orm.ProcessNode
    host: str
    boot: str | None

    @property
    def path(self) -> Path:
        """The lock file. It lies beside the repository, which every host of the profile has to see."""
        storage: Any = get_manager().get_profile_storage()
        return storage.get_repository()._container.get_folder().parent / "commands" / f"{self.node.uuid}.lock"

    @property
    def is_from_here(self) -> bool:
        """Whether the command was started on this machine."""
        return self.host == socket.gethostname() or (self.boot is not None and self.boot == _boot())

    def has_lapsed(self) -> bool:
        """Return whether the command is known to have ended. Another host's lock may be hidden."""
        try:
            with self.path.open() as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, FileNotFoundError)
        return self.is_from_here

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the lock, after waiting for whoever has it."""
        self.path.parent.mkdir(exist_ok=True)
        with self.path.open("a") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            yield

    def unfinished(self) -> list[Any]:
        """Return the claimed processes that have not ended, with children before their parents."""
        # A profile has few of these, whereas a study may have called a hundred thousand processes.
        query = orm.QueryBuilder().append(orm.ProcessNode, filters={"attributes": {"!has_key": "sealed"}})
        nodes = [node for node in query.all(flat=True) if self.node.pk in (own.pk for own in _lineage(node))]
        return sorted(nodes, key=lambda node: -node.pk)

    def release(self) -> None:
        """Delete the lock. The node keeps its mark for as long as something is left to wind up."""
        if not self.unfinished():
            disclaim(self.node)
        self.path.unlink(missing_ok=True)


def _lineage(node: Any) -> Iterator[Any]:
    while node is not None:
        yield node
        node = node.caller


def claim_on(node: orm.ProcessNode) -> Claim | None:
    """Return the claim that covers a process. It has none if the daemon runs it, or if it ended in order."""
    marks = ((own, own.base.extras.get(_EXTRA, None)) for own in _lineage(node))
    return next((Claim(own, **mark) for own, mark in marks if mark), None) or _unmarked_claim(node)


def _unmarked_claim(node: orm.ProcessNode) -> Claim | None:
    """Return a claim for a run that a command of 0.1 or 0.2 stored. It has no mark, and no checkpoint."""
    *_, top = _lineage(node)
    release = top.base.attributes.get("version", {}).get("plugin", "")
    is_ours = str(top.process_type).startswith("aiida.workflows:vmclagrange.")
    if is_ours and release.startswith(("0.1.", "0.2.")) and not (top.is_sealed or top.checkpoint):
        return Claim(top, socket.gethostname(), None)
    return None


def disclaim(node: orm.ProcessNode) -> None:
    """Remove a command's mark from a process."""
    if _EXTRA in node.base.extras.all:
        node.base.extras.delete(_EXTRA)


def is_stranded(node: orm.ProcessNode) -> bool:
    """Return whether the process looks active, although the command that stepped it has ended."""
    if node.is_terminated or (claim := claim_on(node)) is None:
        return False
    # The process may have ended in order since the first look.
    return claim.has_lapsed() and not node.is_terminated


def has_ended(node: Any) -> bool:
    """Return whether nothing steps the process any more, however that came about."""
    return node.is_terminated or is_stranded(node)


@contextlib.contextmanager
def claimed(node: orm.ProcessNode) -> Iterator[None]:
    """Mark the process as this interpreter's while it is stepped here."""
    has_folder = isinstance(get_manager().get_profile_storage(), PsqlDosBackend)
    if _is_claimed.get() or not has_folder or not node.is_stored:
        yield
        return
    claim = Claim(node, socket.gethostname(), _boot())
    with contextlib.ExitStack() as stack:
        # On a file system without locks the run goes ahead unmarked, and so never counts as stranded.
        with contextlib.suppress(OSError):
            stack.enter_context(claim.locked())
            node.base.extras.set(_EXTRA, {"host": claim.host, "boot": claim.boot})
            stack.callback(claim.release)
        stack.callback(_is_claimed.reset, _is_claimed.set(True))
        yield
