"""This module starts a daemon that has room for one more run, and hands the run over."""

from collections.abc import Callable
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder, submit
from aiida.engine.daemon.client import DaemonException, get_daemon_client
from aiida.manage import get_manager
from plumpy import ProcessState

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.runtime.broker import is_delivered

# AiiDA waits two seconds for its daemon, which a busy machine does not meet.
_DAEMON_SECONDS = 60


def _make_room(client: Any, announce: Callable[[str], None]) -> None:
    """Add a worker if waiting runs hold half the slots. If they held all, no run could finish."""
    waiting = orm.QueryBuilder().append(orm.WorkChainNode, filters={"attributes.process_state": "created"})
    room = get_manager().get_option("daemon.worker_process_slots") // 2
    if (count := waiting.count()) >= room and count >= room * client.get_number_of_workers(_DAEMON_SECONDS):
        client.increase_workers(1, _DAEMON_SECONDS)
        announce(f"Added a worker to the AiiDA daemon, since {count} runs are waiting.")


def ready_daemon(announce: Callable[[str], None]) -> None:
    """Start the daemon or add a worker where that is needed, and `announce` what was done."""
    client = get_daemon_client()
    try:
        if not client.is_daemon_running:
            client.start_daemon(timeout=_DAEMON_SECONDS)
            announce("Started the AiiDA daemon; `verdi daemon stop` ends it.")
        _make_room(client, announce)
    except DaemonException as error:
        raise InputError(f"The AiiDA daemon does not answer: {error}") from None


def submit_to_daemon(builder: ProcessBuilder) -> orm.ProcessNode:
    """Submit a builder and return its node, or raise `InputError` if the broker does not take it."""
    node = submit(builder)
    if not is_delivered(node, _DAEMON_SECONDS):
        # Left as it is, it would count for ever as a run that waits for its turn.
        node.set_process_state(ProcessState.KILLED)
        node.seal()
        raise InputError(
            "The daemon's broker did not take the run. Try `verdi daemon restart`, and submit again."
        )
    return node
