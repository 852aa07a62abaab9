"""This module reports a long step's progress, saves its checkpoints, and stops it before its time limit."""

import time
from collections.abc import Callable
from pathlib import Path

from aiida_vmclagrange.errors import OutOfTime
from aiida_vmclagrange.jobs import job_files
from aiida_vmclagrange.jobs.records import write_record
from aiida_vmclagrange.model.record import Recordable

_STARTED = time.monotonic()
# Checkpoints take at most this share of the time, unless more than this many seconds of work would then be
# unsaved.
_SAVING_SHARE, _MAX_UNSAVED = 0.01, 60


class Timekeeper:
    """A `Timekeeper` does a step's bookkeeping between two rounds of its work.

    In its methods, `fraction` is the part of the work that is done, from 0 to 1. `state` is a function that
    returns what a checkpoint should hold, and is called only when one is written.

    Args:
        folder: The job's folder.
        seconds: The job's time limit, counted from the start of the program, or None if it has none.
    """

    def __init__(self, folder: Path, seconds: float | None) -> None:
        self._folder, self._seconds = folder, seconds
        self._first: tuple[float, float] | None = None
        self._previous = self._next_save = self._saved = 0.0

    def save(self, state: Callable[[], Recordable]) -> None:
        """Write a checkpoint now."""
        before = time.monotonic()
        write_record(self._folder / job_files.CHECKPOINT, state().to_record())
        self._saved = time.monotonic()
        self._next_save = before + (self._saved - before) / _SAVING_SHARE

    def report(self, fraction: float) -> None:
        """Write the progress file, with an estimate of the time that is left."""
        now = time.monotonic()
        # The first round includes compilation and warm-up, so rates are taken from its end.
        self._first = self._first or (now, fraction)
        gained = fraction - self._first[1]
        left = (now - self._first[0]) * (1 - fraction) / gained if gained > 0 else None
        job_files.write_progress(self._folder, fraction, left)

    def end_round(self, fraction: float, state: Callable[[], Recordable]) -> None:
        """Report the progress, and write a checkpoint if one is due.

        Raises:
            OutOfTime: If work remains, and a round 1.5 times as long as the last would pass the time limit. A
                checkpoint is written first.
        """
        now = time.monotonic()
        duration, self._previous = now - self._previous if self._first else 0.0, now
        self.report(fraction)
        late = self._seconds is not None and fraction < 1 and now + 1.5 * duration - _STARTED > self._seconds
        unsaved = now - self._saved
        # The last round's `duration` includes any checkpoint that was written after the one before.
        is_overdue = unsaved + 1.5 * min(duration, unsaved) > _MAX_UNSAVED
        if late or is_overdue or now >= self._next_save:
            self.save(state)
        if late:
            raise OutOfTime(f"it stopped ahead of its limit, with {fraction:.0%} of its work done")
