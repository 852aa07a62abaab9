"""Children whose start was lost when the daemon stopped.

The embedded broker stops with the daemon, and a moment before its worker. A child that is submitted in that
moment would stay `Created`, and its parent would wait for ever. RabbitMQ outlives the daemon.
"""

import contextlib
import json
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.brokers.zeromq import ZeromqBroker
from aiida.manage import get_manager


def _queued(tasks: Path) -> set[int]:
    """Read from the files, since AiiDA's own reader would hand every running task out again."""
    pks = set()
    # A task moves between the two folders, so it can be missed in one look at each.
    for folder in ("pending", "processing", "pending"):
        for path in (tasks / folder).glob("*.json"):
            with contextlib.suppress(FileNotFoundError):
                pks.add(json.loads(path.read_text())["body"].get("args", {}).get("pid"))
    return pks


def revive_children(parent: Any) -> None:
    """For a process that has just been loaded from its checkpoint, and has submitted nothing since."""
    if not isinstance(broker := get_manager().get_broker(), ZeromqBroker) or parent.runner.controller is None:
        return
    query = orm.QueryBuilder().append(orm.WorkflowNode, filters={"id": parent.pid}, tag="parent")
    created = {"attributes.process_state": "created"}
    query.append(orm.ProcessNode, with_incoming="parent", filters=created, project="id")
    if waiting := set(query.all(flat=True)):
        for pk in sorted(waiting - _queued(broker._storage_path / "tasks")):
            parent.runner.controller.continue_process(pk, no_reply=True)
