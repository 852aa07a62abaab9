"""This module caps the runs that a daemon worker has under way on one computer. The others wait as `Created`.

Without the cap a hundred submitted runs would all start their jobs on a laptop at once, lock an SQLite
database, or fill the worker's slots with WorkChains that wait for jobs which can get no slot.
"""

import asyncio
from typing import Any
from weakref import WeakKeyDictionary

from aiida import orm
from aiida.manage import get_manager
from plumpy.utils import AttributesFrozendict

from aiida_vmclagrange.runtime.database import outlast_locks
from aiida_vmclagrange.runtime.lean import LeanWorkChain

_WITHOUT_QUEUE = 3
_ON_SQLITE = 25

_gates: WeakKeyDictionary[asyncio.AbstractEventLoop, dict[tuple[str, int], asyncio.Semaphore]]
_gates = WeakKeyDictionary()


def _most_under_way(computer: orm.Computer, parallel_jobs: int) -> int:
    manager = get_manager()
    # Half the slots are left to the runs that wait. Each job holds one, as do its step and their estimate.
    most = max(manager.get_option("daemon.worker_process_slots") // 2 // (2 * parallel_jobs + 1), 1)
    if computer.scheduler_type == "core.direct":
        return min(most, _WITHOUT_QUEUE)
    profile = manager.get_profile()
    return min(most, _ON_SQLITE) if profile and "sqlite" in profile.storage_backend else most


def _gate(computer: orm.Computer, parallel_jobs: int) -> asyncio.Semaphore:
    most = _most_under_way(computer, parallel_jobs)
    gates = _gates.setdefault(asyncio.get_running_loop(), {})
    return gates.setdefault((computer.uuid, most), asyncio.Semaphore(most))


class ThrottledWorkChain(LeanWorkChain):
    """A WorkChain that holds a place under the cap from its first step to its last.

    While it waits it lets go of its input nodes. SQLAlchemy visits every live node at each commit, so
    the runs that wait would otherwise slow those under way.
    """

    _parked: list[str] | None = None

    def demand(self) -> tuple[orm.Computer, int]:
        """Return the computer that does most of the work, and the most jobs that are there at once."""
        raise NotImplementedError

    def _unpark(self) -> None:
        if self._parked is not None:
            parked, self._parked = self._parked, None
            self._raw_inputs, self._parsed_inputs = (
                AttributesFrozendict(self.decode_input_args(text)) for text in parked
            )

    @property
    def inputs(self) -> Any:
        self._unpark()
        return super().inputs

    @property
    def raw_inputs(self) -> Any:
        self._unpark()
        return super().raw_inputs

    async def step_until_terminated(self) -> None:
        outlast_locks()  # a daemon worker runs none of this package before
        gate = _gate(*self.demand())
        if gate.locked():
            self._parked = [self.encode_input_args(inputs) for inputs in (self.raw_inputs, self.inputs)]
            self._raw_inputs = self._parsed_inputs = None
        async with gate:
            await super().step_until_terminated()
