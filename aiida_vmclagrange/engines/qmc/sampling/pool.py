"""This module spreads batches of walkers over processes."""

import contextlib
import ctypes
import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, Self, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from aiida_vmclagrange.engines.qmc.sampling.propagator import PropagatorFactory
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.engines.qmc.sampling.walkers import BATCH, Walkers
from aiida_vmclagrange.engines.qmc.simd.groups import FEWEST_WALKERS
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction

T = TypeVar("T")
_FEWEST_BATCHES = 2


def keep_freed_memory() -> None:
    """Stop glibc from handing each step's arrays back to the system and faulting them in again."""
    trim_threshold, mmap_threshold = -1, -3
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).mallopt(trim_threshold, 256 << 20)
        ctypes.CDLL(None).mallopt(mmap_threshold, 32 << 20)


def _end_with_parent() -> None:
    def wait() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def _run(task: Callable[..., T], walk: Walk, arguments: tuple) -> tuple[Walk, T, float]:
    start = time.process_time()
    return walk, task(walk, *arguments), time.process_time() - start


class WalkerPool:
    """A `WalkerPool` holds equilibrated batches of walkers, each with its own random stream.

    It is a context manager, which starts the processes and equilibrates the walkers on entry. Threads would
    not scale, since the sums run through NumPy under the interpreter's lock.

    Args:
        wavefunction: The trial function that the walkers are equilibrated for.
        propagator: What makes the propagator of each batch. It has one batch for each core, and at least two.
        seed: The seed of all random streams.
        cores: The number of processes.
        precompile: A task that is run once on spare walkers, so that the processes inherit its kernels.
        count: The number of walkers in a batch.
        more_propagators: Further propagators. Each has as many batches again, which follow in order.

    Attributes:
        walkers: The number of walkers in all batches.
        core_seconds: The CPU time of all tasks so far.
    """

    def __init__(
        self,
        wavefunction: Wavefunction,
        propagator: PropagatorFactory,
        seed: int,
        cores: int,
        precompile: Callable[[Walk], object],
        count: int = BATCH,
        more_propagators: Sequence[PropagatorFactory] = (),
    ) -> None:
        self._wavefunction, self._cores, self._precompile = wavefunction, cores, precompile
        self._propagators = [
            own for own in (propagator, *more_propagators) for _ in range(max(cores, _FEWEST_BATCHES))
        ]
        self._seeds, self._count = np.random.SeedSequence(seed).spawn(len(self._propagators)), count
        self._executor: ProcessPoolExecutor | None = None
        self._cleanup = contextlib.ExitStack()
        self.walkers = count * len(self._seeds)
        self.core_seconds = 0.0

    def _start(self, propagator: PropagatorFactory, seed: np.random.SeedSequence, count: int) -> Walk:
        return Walk(Walkers(self._wavefunction, seed, count), propagator(self._wavefunction))

    def __enter__(self) -> Self:
        keep_freed_memory()
        with contextlib.ExitStack() as cleanup:
            cleanup.enter_context(threadpool_limits(1))
            self._precompile(self._start(self._propagators[0], np.random.SeedSequence(0), FEWEST_WALKERS))
            self._batches = [
                self._start(*own, self._count) for own in zip(self._propagators, self._seeds, strict=True)
            ]
            if self._cores > 1:
                context = multiprocessing.get_context("fork")
                self._executor = cleanup.enter_context(
                    ProcessPoolExecutor(self._cores, context, _end_with_parent)
                )
            self.run(Walk.equilibrate, self._wavefunction)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def run(self, task: Callable[..., T], *arguments: Any) -> list[T]:
        """Call `task(walk, *arguments)` for each batch, and return the results in order."""
        count = len(self._batches)
        spread: Any = self._executor.map if self._executor else map
        batches, results, seconds = zip(
            *spread(_run, [task] * count, self._batches, [arguments] * count), strict=True
        )
        self._batches = list(batches)
        self.core_seconds += sum(seconds)
        return list(results)
