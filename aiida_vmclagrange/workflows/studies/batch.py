"""This module has the base of the studies that run many child processes, a limited number at a time."""

from collections.abc import Callable
from typing import Any

from aiida import orm
from aiida.engine import ExitCode

from aiida_vmclagrange.runtime.database import storing_many
from aiida_vmclagrange.runtime.lean import LeanWorkChain
from aiida_vmclagrange.workflows.inputs.job_options import parallel_jobs
from aiida_vmclagrange.workflows.readout.link_labels import spoken
from aiida_vmclagrange.workflows.readout.provenance import cause_of


class BatchWorkChain(LeanWorkChain):
    """This WorkChain works through a queue of children, each of which is known by a key.

    A subclass calls `setup_batch`. Then it loops, while `should_run_batch`, over one step that calls
    `submit_waiting` and one that calls `collect_oldest`. Children are collected in the order of their start,
    not of their end. So the results that a child can start from are the same every time.

    Context:
        waiting: The keys of the children that have not been submitted.
        running: The key and the node of each child that has not been collected, oldest first.
        oldest: The child that is waited for.
        max_running: The cap on the length of `running`.
        ended, total: How many children have ended, and how many there are, for the progress reports.
        failures: Why each failed child has failed, by its key.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "max_running",
            valid_type=orm.Int,
            required=False,
            serializer=orm.to_aiida_type,
            validator=lambda node, _: (
                "It must be at least 1." if node is not None and node.value < 1 else None
            ),
            help="The most runs or jobs under way at once; by default 16 in a queue, and otherwise 1.",
        )
        spec.exit_code(400, "ERROR_SOME_FAILED", message="{count} of {total} failed, first {name}: {reason}")

    def on_create(self) -> None:
        with storing_many():
            super().on_create()

    def setup_batch(self, keys: list[str], code: orm.AbstractCode) -> None:
        """Queue one child for each key. The computer of `code`, their main program, sets the default cap."""
        self.ctx.waiting, self.ctx.running, self.ctx.failures = keys, [], {}
        self.ctx.ended, self.ctx.total = 0, len(keys)
        wanted = self.inputs.max_running.value if "max_running" in self.inputs else None
        self.ctx.max_running = parallel_jobs(code, wanted)

    def should_run_batch(self) -> bool:
        """Return whether any child is still waiting or running."""
        return bool(self.ctx.waiting or self.ctx.running)

    def submit_waiting(self, submit: Callable[[str], orm.ProcessNode]) -> None:
        """Call `submit` with each waiting key that the cap has room for, and wait for the oldest child."""
        while self.ctx.waiting and len(self.ctx.running) < self.ctx.max_running:
            key = self.ctx.waiting.pop(0)
            self.ctx.running.append([key, submit(key)])
        self.to_context(oldest=self.ctx.running[0][1])

    def collect_oldest(self) -> tuple[str, Any]:
        """Report how the oldest child has ended, and return its key and its node, even if it has failed."""
        key, node = self.ctx.running.pop(0)
        self.ctx.ended += 1
        if not node.is_finished_ok:
            self.ctx.failures[key] = cause_of(node)
        outcome = "is done." if node.is_finished_ok else f"failed: {self.ctx.failures[key]}"
        self.report(f"[{self.ctx.ended}/{self.ctx.total}] {spoken(key).capitalize()} {outcome}")
        return key, node

    def inspect_batch(self) -> ExitCode | None:
        """Return `ERROR_SOME_FAILED` if any child has failed."""
        if not self.ctx.failures:
            return None
        key, reason = min(self.ctx.failures.items())
        return self.exit_codes.ERROR_SOME_FAILED.format(
            count=len(self.ctx.failures), total=self.ctx.total, name=spoken(key), reason=reason
        )
