"""This module keeps AiiDA's log off the console, and reads a WorkChain's reports back."""

import contextlib
import logging
from collections.abc import Iterator
from typing import NamedTuple

from aiida import orm
from aiida.common import AIIDA_LOGGER


class Report(NamedTuple):
    """A message of a process, with the name of the method that reported it, or else an empty name."""

    method: str
    text: str


def reports_of(*nodes: orm.ProcessNode) -> list[Report]:
    """Return the reports of these processes, oldest first. AiiDA writes each as `[pk|class|method]: text`."""
    logs = orm.Log.collection.find(
        {"dbnode_id": {"in": [node.pk for node in nodes]}}, order_by=[{"id": "asc"}]
    )
    parts = (log.message.split("]: ", 1) for log in logs)
    return [Report("".join(origin).rpartition("|")[2], text) for *origin, text in parts]


@contextlib.contextmanager
def quiet_console() -> Iterator[None]:
    """Silence AiiDA's console for a while. Its log still goes to the database, for `verdi process report`."""
    loggers = AIIDA_LOGGER, logging.getLogger("plumpy")
    consoles = {h: h.level for log in loggers for h in log.handlers if isinstance(h, logging.StreamHandler)}
    for handler in consoles:
        handler.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for handler, level in consoles.items():
            handler.setLevel(level)
