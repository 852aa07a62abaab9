"""This module finds out what the embedded broker has taken in, since unlike RabbitMQ it confirms nothing."""

import contextlib
import json
import time

from aiida import orm
from aiida.brokers.zeromq import ZeromqBroker
from aiida.manage import get_manager
from plumpy import ProcessState


def embedded_broker() -> ZeromqBroker | None:
    """Return the profile's broker if that is AiiDA's embedded one, and else None."""
    return broker if isinstance(broker := get_manager().get_broker(), ZeromqBroker) else None


def queued(broker: ZeromqBroker) -> set[int]:
    """Return the PKs of the processes that have a task. AiiDA's own reader would hand each task out again."""
    pks = set()
    # A task moves between the two folders, so it can be missed in one look at each.
    for folder in ("pending", "processing", "pending"):
        for path in (broker._storage_path / "tasks" / folder).glob("*.json"):
            with contextlib.suppress(FileNotFoundError):
                pks.add(json.loads(path.read_text())["body"].get("args", {}).get("pid"))
    return pks


def is_delivered(node: orm.ProcessNode, seconds: float) -> bool:
    """Wait up to `seconds` for the broker to take a submitted process, and return whether it has.

    The submission is lost if the interpreter ends before that.
    """
    broker, deadline = embedded_broker(), time.monotonic() + seconds
    while broker and node.pk not in queued(broker) and node.process_state == ProcessState.CREATED:
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True
