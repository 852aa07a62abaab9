"""This module has the bases of all processes here, whose steps cost the same in a study of any size."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common import LinkType
from aiida.engine import Process, WorkChain
from plumpy import ProcessState
from plumpy.utils import AttributesFrozendict

from aiida_vmclagrange import __version__
from aiida_vmclagrange.runtime.claims import claimed, disclaim
from aiida_vmclagrange.runtime.revival import revive_children

_RELEASE = "vmclagrange_release"
_RELEASE_CHANGED = (
    "Another release of aiida-vmclagrange was installed while this was under way. Its finished jobs are "
    "kept: `aiida-vmclagrange refine` goes on from there, or for a study the same command again."
)


class LeanProcess(Process):
    """A process that asks the database for its outputs only when it has new ones.

    AiiDA does so at each change of state, which takes a fifth of its time.
    """

    _linked: frozenset[str] = frozenset()

    def update_outputs(self) -> None:
        if not (labels := frozenset(self._flat_outputs())) <= self._linked:
            super().update_outputs()
            self._linked = labels


def _only_nodes(value: Any) -> bool:
    return (
        all(map(_only_nodes, value.values())) if isinstance(value, Mapping) else isinstance(value, orm.Node)
    )


class LeanWorkChain(LeanProcess, WorkChain):
    """The base of all WorkChains here, which can leave the entries of a large namespace to its links.

    Every node that a WorkChain holds is written into each of its checkpoints, and SQLAlchemy visits it at
    every commit of any process in the same worker. A checkpoint holds only for the release that wrote it.
    """

    _is_outdated = False

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.exit_code(399, "ERROR_RELEASE_CHANGED", message=_RELEASE_CHANGED)

    def _setup_inputs(self) -> None:
        """Link the inputs without AiiDA's check of each against all before it, since their labels differ."""
        links, checked = self.node.base.links, []
        for label, node in self._flat_inputs().items():
            if node is not None:
                links.add_incoming(node, LinkType.INPUT_WORK, label)
                checked.append(links.incoming_cache.pop())
        links.incoming_cache.extend(checked)

    def save_instance_state(self, out_state: Any, save_context: Any) -> None:
        super().save_instance_state(out_state, save_context)
        out_state[_RELEASE] = None if self._is_outdated else __version__

    def load_instance_state(self, saved_state: Any, load_context: Any) -> None:
        """Load a checkpoint. One of another release loses its place, since the outline may differ."""
        if saved_state.get(_RELEASE) != __version__:
            self._is_outdated = True
            saved_state = {**saved_state, self._STEPPER_STATE: None}
        super().load_instance_state(saved_state, load_context)
        if self.state != ProcessState.CREATED:
            revive_children(self)

    def _do_step(self) -> Any:
        """End an outdated WorkChain. This is called only once the jobs that it waits for have finished."""
        return self.exit_codes.ERROR_RELEASE_CHANGED if self._is_outdated else super()._do_step()

    async def step_until_terminated(self) -> None:
        """Claim a run that is stepped outside the daemon, so that it can be told if it is stranded."""
        if self.runner.is_daemon_runner:
            disclaim(self.node)  # `verdi process repair` hands such a run to the daemon
            await super().step_until_terminated()
        else:
            with claimed(self.node):
                await super().step_until_terminated()

    def let_go(self, namespace: str) -> None:
        """Stop holding the input nodes of a namespace. From now on only `entry` finds them."""

        def without(inputs: Any) -> AttributesFrozendict:
            kept = {key: value for key, value in inputs.get(namespace, {}).items() if not _only_nodes(value)}
            return AttributesFrozendict(dict(inputs) | {namespace: kept})

        self._raw_inputs, self._parsed_inputs = without(self.raw_inputs), without(self.inputs)

    def entry(self, namespace: str, key: str) -> Any:
        """Return the inputs under one key of a namespace, even after `let_go`."""
        if key in (held := self.inputs.get(namespace, {})):
            return held[key]
        links = self.node.base.links.get_incoming(link_label_filter=f"{namespace}__{key}%")
        return links.nested()[namespace][key]

    def returned(self, namespace: str, key: str = "") -> dict[str, Any]:
        """Return the outputs of a namespace that are already linked, or just those that match `key`."""
        links = self.node.base.links.get_outgoing(
            link_type=LinkType.RETURN, link_label_filter=f"{namespace}__{key or '%'}"
        )
        return dict(links.nested().get(namespace, {}))

    def return_now(self, namespace: str, key: str, node: orm.Data) -> None:
        """Link an output without holding it. The last step has to pass the `returned` ones to `out`."""
        # A step is repeated if its worker ended before the next checkpoint.
        if key not in self.returned(namespace, key):
            node.base.links.add_incoming(self.node, LinkType.RETURN, f"{namespace}__{key}")
