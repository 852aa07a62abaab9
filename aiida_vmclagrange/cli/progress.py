"""This module shows a run's progress on standard error."""

import contextlib
import time
from datetime import timedelta
from typing import Self

from aiida import orm
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from aiida_vmclagrange.client.launch import Activity
from aiida_vmclagrange.runtime.logs import reports_of
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.readout.provenance import estimates_of

_TITLES = {
    "scf": "SCF",
    "optimize": "Jastrow optimisation",
    "sample": "Sampling",
    "dmc": "DMC",
    "hessian": "DFT Hessian",
    "response": "Response",
}
_LOG_SECONDS = 20


class ProgressDisplay:
    """This context manager shows a live bar on a terminal, and prints an occasional line to a log."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
        self._bar = Progress(
            *columns, console=self._console, transient=True, disable=not self._console.is_terminal
        )
        self._task = self._bar.add_task("Starting", total=None)
        self._job = self._reports = 0
        self._next_line = 0.0

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_terminal:
            with contextlib.suppress(OSError):  # the terminal may have been closed
                self._bar.stop()

    def _print_reports(self, node: orm.ProcessNode) -> None:
        reports = reports_of(node, *estimates_of(node))
        for method, text in reports[self._reports :]:
            if method != ForcesWorkChain.conclude.__name__:  # the command itself says how the run ended
                self._console.print(text)
        self._reports = len(reports)

    def update(self, node: orm.ProcessNode, activity: Activity | None) -> None:
        """Print the run's new reports and show its running job. `activity` is None between jobs."""
        if activity is None or activity.job != self._job:  # a run reports only between its jobs
            self._print_reports(node)
        if activity is None:
            return
        text = _TITLES.get(activity.step, activity.step.capitalize())
        if activity.job != self._job:
            self._job, self._next_line = activity.job, 0.0
            self._console.print(f"{text} (job {activity.job})")
        if activity.seconds_left is not None:
            text += f": {activity.fraction:.0%}, about {timedelta(seconds=round(activity.seconds_left))} left"
            if not self._console.is_terminal and time.monotonic() > self._next_line:
                self._console.print(text)
                self._next_line = time.monotonic() + _LOG_SECONDS
        self._bar.update(self._task, description=text, total=1, completed=activity.fraction or 0)
