"""What the embedded broker has taken in. It does not confirm a submission, as RabbitMQ does."""

import contextlib
import json
import time

from aiida import orm
from aiida.brokers.zeromq import ZeromqBroker
from aiida.manage import get_manager
from plumpy import ProcessState


def embedded_broker() -> ZeromqBroker | None:
    return broker if isinstance(broker := get_manager().get_broker(), ZeromqBroker) else None


def queued(broker: ZeromqBroker) -> set[int]:
    """The processes that have a task. Read from the files, since AiiDA's reader would hand each out again."""
    pks = set()
    # A task moves between the two folders, so it can be missed in one look at each.
    for folder in ("pending", "processing", "pending"):
        for path in (broker._storage_path / "tasks" / folder).glob("*.json"):
            with contextlib.suppress(FileNotFoundError):
                pks.add(json.loads(path.read_text())["body"].get("args", {}).get("pid"))
    return pks


def is_delivered(node: orm.ProcessNode, seconds: float) -> bool:
    """Waits for the start of a submitted process to arrive. An interpreter drops it if it ends before."""
    broker, deadline = embedded_broker(), time.monotonic() + seconds
    while broker and node.pk not in queued(broker) and node.process_state == ProcessState.CREATED:
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True
