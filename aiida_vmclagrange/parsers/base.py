"""This module has the base of all parsers."""

import contextlib
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode
from aiida.parsers import Parser

from aiida_vmclagrange import errors
from aiida_vmclagrange.data.records import BlocksData, wavefunction_digest
from aiida_vmclagrange.data.resources import size_of
from aiida_vmclagrange.jobs.ending import read_seconds, scheduler_failure_in, suspected_failure_in, time_limit
from aiida_vmclagrange.model.blocks import Blocks


class StepParser(Parser):
    """This parser attaches a job's result, or else returns the exit code of its failure.

    A subclass implements `attach`. What a failed job has left is never attached as a result, but at most as
    a `checkpoint`.
    """

    def attach(self, folder: Path) -> None:
        """Attach the outputs, or raise a `StepFailure` if the job has no result.

        `folder` holds all the retrieved files, including the temporary ones.
        """
        raise NotImplementedError

    def attach_checkpoint(self, folder: Path) -> None:
        """Attach the state from which an unfinished job can be continued, if the step has one."""

    def parse(self, **kwargs: Any) -> ExitCode | None:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(kwargs.get("retrieved_temporary_folder") or scratch).resolve()
            self.retrieved.base.repository.copy_tree(folder)
            self._attach_cost(folder)
            try:
                self.attach(folder)
            except errors.StepFailure as failure:
                cause = self._cause(folder, failure)
                if isinstance(cause, errors.Interruption | errors.OptimizationNotConverged):
                    with contextlib.suppress(errors.StepFailure):
                        self.attach_checkpoint(folder)
                return self.exit_codes[cause.label].format(reason=str(cause).rstrip("."))
        return ExitCode(0)

    def _attach_cost(self, folder: Path) -> None:
        if (seconds := read_seconds(folder)) is not None:
            self.out("core_seconds", orm.Float(seconds * size_of(self.node).cores))

    def _scheduler_failure(self, folder: Path) -> errors.StepFailure | None:
        """Return the failure that the scheduler reports, or None.

        The program's own output is searched too, since the scheduler's MPI launcher writes into it.
        """
        for kind in (errors.OutOfMemory, errors.OutOfTime, errors.NodeLost):
            if self.node.exit_status == kind.status:
                return kind("so says the scheduler")
        names = map(self.node.get_option, ("scheduler_stderr", "scheduler_stdout", "output_filename"))
        return scheduler_failure_in(folder / name for name in names if name)

    def _cause(self, folder: Path, failure: errors.StepFailure) -> errors.StepFailure:
        """Return why a job did not finish.

        That is `failure`, unless the scheduler, the clock or an empty folder gives a deeper cause.
        """
        if isinstance(failure, errors.ProgramFailed):
            return self._scheduler_failure(folder) or failure
        if not isinstance(
            failure, errors.OutputCutShort | errors.JobKilled | errors.OptimizationNotConverged
        ):
            return failure
        if verdict := self._scheduler_failure(folder):
            return verdict
        if not any(folder.iterdir()):
            return errors.FolderPurged(f"nothing is left in {self.node.get_remote_workdir()}")
        if (limit := time_limit(self.node.get_options())) and (read_seconds(folder) or 0) >= limit:
            return errors.OutOfTime(f"it reached its limit of {limit} s")
        return suspected_failure_in(folder / str(self.node.get_option("scheduler_stderr"))) or failure

    def attach_blocks(self, port: str, blocks: Blocks) -> None:
        """Attach blocks as the output `port`, with this job's seed and a digest of its wavefunction."""
        inputs = self.node.inputs
        digest = wavefunction_digest(inputs.orbitals, inputs.jastrow if "jastrow" in inputs else None)
        marked = replace(blocks, seeds=(inputs.parameters["seed"],), wavefunction=digest)
        self.out(port, BlocksData.holding(marked))
