"""What a long step does between its rounds: report progress, save a checkpoint, watch the clock."""

import time
from collections.abc import Callable
from pathlib import Path

from aiida_vmclagrange.errors import OutOfTime
from aiida_vmclagrange.jobs import job_files
from aiida_vmclagrange.jobs.records import write_record
from aiida_vmclagrange.model.record import Recordable

_STARTED = time.monotonic()
# Checkpoints take no more than this share of the time, unless that would put more seconds of work at risk.
_SAVING_SHARE, _MAX_UNSAVED = 0.01, 60


class Timekeeper:
    """`seconds` is the job's time limit, counted from the start of the program."""

    def __init__(self, folder: Path, seconds: float | None) -> None:
        self._folder, self._seconds = folder, seconds
        self._first: tuple[float, float] | None = None
        self._previous = self._next_save = self._saved = 0.0

    def save(self, state: Callable[[], Recordable]) -> None:
        before = time.monotonic()
        write_record(self._folder / job_files.CHECKPOINT, state().to_record())
        self._saved = time.monotonic()
        self._next_save = before + (self._saved - before) / _SAVING_SHARE

    def report(self, fraction: float) -> None:
        now = time.monotonic()
        # The first round includes compilation and warm-up, so rates are taken from its end.
        self._first = self._first or (now, fraction)
        gained = fraction - self._first[1]
        left = (now - self._first[0]) * (1 - fraction) / gained if gained > 0 else None
        job_files.write_progress(self._folder, fraction, left)

    def end_round(self, fraction: float, state: Callable[[], Recordable]) -> None:
        """Raises `OutOfTime` if another round like the last would not fit."""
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
