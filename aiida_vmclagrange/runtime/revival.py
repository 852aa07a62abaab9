"""This module starts the children whose start was lost when the daemon stopped.

The embedded broker stops with the daemon, and a moment before its worker. A child that is submitted in that
moment would stay `Created`, and its parent would wait for ever. RabbitMQ outlives the daemon.
"""

from typing import Any

from aiida import orm

from aiida_vmclagrange.runtime.broker import embedded_broker, queued


def revive_children(parent: Any) -> None:
    """Start the lost children of a process that has just been loaded, and has submitted nothing since."""
    if (broker := embedded_broker()) is None or parent.runner.controller is None:
        return
    query = orm.QueryBuilder().append(orm.WorkflowNode, filters={"id": parent.pid}, tag="parent")
    created = {"attributes.process_state": "created"}
    query.append(orm.ProcessNode, with_incoming="parent", filters=created, project="id")
    if waiting := set(query.all(flat=True)):
        for pk in sorted(waiting - queued(broker)):
            parent.runner.controller.continue_process(pk, no_reply=True)
