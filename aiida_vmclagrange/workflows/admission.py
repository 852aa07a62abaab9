"""A cap on the runs that one daemon worker has under way on one computer. The others wait as `Created`.

Without it a hundred submitted runs would all start their jobs on a laptop at once, lock an SQLite
database, or fill the worker's slots with WorkChains that wait for jobs which can get no slot.
"""

import asyncio
from weakref import WeakKeyDictionary

from aiida import orm
from aiida.manage import get_manager

_WITHOUT_QUEUE = 3
_ON_SQLITE = 25

_gates: WeakKeyDictionary[asyncio.AbstractEventLoop, dict[tuple[str, int], asyncio.Semaphore]]
_gates = WeakKeyDictionary()


def _most_under_way(computer: orm.Computer, parallel_jobs: int) -> int:
    manager = get_manager()
    # Half the slots are left to the runs that wait. Each job holds one, and its restart WorkChain another.
    most = max(manager.get_option("daemon.worker_process_slots") // 2 // (2 * parallel_jobs), 1)
    if computer.scheduler_type == "core.direct":
        return min(most, _WITHOUT_QUEUE)
    profile = manager.get_profile()
    return min(most, _ON_SQLITE) if profile and "sqlite" in profile.storage_backend else most


def gate(computer: orm.Computer, parallel_jobs: int) -> asyncio.Semaphore:
    """To be held for as long as a run is under way."""
    most = _most_under_way(computer, parallel_jobs)
    gates = _gates.setdefault(asyncio.get_running_loop(), {})
    return gates.setdefault((computer.uuid, most), asyncio.Semaphore(most))
