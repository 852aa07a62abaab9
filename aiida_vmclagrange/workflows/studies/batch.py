"""What the studies share: many child processes, of which only so many are under way at once."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, while_

from aiida_vmclagrange.runtime.database import storing_many
from aiida_vmclagrange.runtime.lean import LeanWorkChain
from aiida_vmclagrange.workflows.inputs.job_options import parallel_jobs
from aiida_vmclagrange.workflows.readout.link_labels import spoken
from aiida_vmclagrange.workflows.readout.provenance import cause_of


class BatchWorkChain(LeanWorkChain):
    """Children are collected in the order of their start, so what one sees of the others repeats."""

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
            help="Children under way at once; by default 16 in a queue, else 1.",
        )
        spec.exit_code(400, "ERROR_SOME_FAILED", message="{count} of {total} failed, first {name}: {reason}")

    def on_create(self) -> None:
        with storing_many():
            super().on_create()

    @classmethod
    def batch(cls) -> Any:
        """The part of an outline that works through what `enqueue` was given."""
        own: Any = cls
        return while_(own.has_work)(own.start_some, own.collect_oldest)

    def enqueue(self, keys: list[str], code: orm.AbstractCode) -> None:
        self.ctx.waiting, self.ctx.running, self.ctx.failures, self.ctx.total = keys, [], {}, len(keys)
        wanted = self.inputs.max_running.value if "max_running" in self.inputs else None
        self.ctx.most = parallel_jobs(code, wanted)

    def start_child(self, key: str) -> orm.ProcessNode:
        raise NotImplementedError

    def keep_child(self, key: str, node: Any) -> None:
        """Called for every child that has ended, well or not."""
        raise NotImplementedError

    def not_yet_queued(self) -> int:
        """Children that count in the total, and that a later `enqueue` will bring."""
        return 0

    def has_work(self) -> bool:
        return bool(self.ctx.waiting or self.ctx.running)

    def start_some(self) -> None:
        while self.ctx.waiting and len(self.ctx.running) < self.ctx.most:
            key = self.ctx.waiting.pop(0)
            self.ctx.running.append([key, self.start_child(key)])
        self.to_context(oldest=self.ctx.running[0][1])

    def collect_oldest(self) -> None:
        key, node = self.ctx.running.pop(0)
        self.keep_child(key, node)
        if not node.is_finished_ok:
            self.ctx.failures[key] = cause_of(node)
        ended = self.ctx.total - len(self.ctx.waiting) - len(self.ctx.running) - self.not_yet_queued()
        outcome = f"failed: {self.ctx.failures[key]}" if key in self.ctx.failures else "is done."
        self.report(f"[{ended}/{self.ctx.total}] {spoken(key).capitalize()} {outcome}")

    def require_all(self) -> ExitCode | None:
        if not self.ctx.failures:
            return None
        key, reason = min(self.ctx.failures.items())
        return self.exit_codes.ERROR_SOME_FAILED.format(
            count=len(self.ctx.failures), total=self.ctx.total, name=spoken(key), reason=reason
        )
