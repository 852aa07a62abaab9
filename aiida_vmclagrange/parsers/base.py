"""What every parser shares: a failure becomes its exit code, and nothing else is attached."""

import hashlib
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from aiida.engine import ExitCode
from aiida.parsers import Parser

from aiida_vmclagrange.data.records import BlocksData
from aiida_vmclagrange.errors import OutputCutShort, StepFailure
from aiida_vmclagrange.model.blocks import Blocks


class StepParser(Parser):
    """Subclasses implement `attach`, which raises a `StepFailure` where there is no result."""

    def attach(self, folder: Path) -> None:
        """Read `folder`, which holds the retrieved files, temporary ones too, and attach the outputs."""
        raise NotImplementedError

    def parse(self, **kwargs: Any) -> ExitCode | None:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(kwargs.get("retrieved_temporary_folder") or scratch).resolve()
            self.retrieved.base.repository.copy_tree(folder)
            try:
                self.attach(folder)
            except StepFailure as failure:
                return self._exit_code(failure)
        return ExitCode(0)

    def _exit_code(self, failure: StepFailure) -> ExitCode:
        if isinstance(failure, OutputCutShort) and self.node.exit_status:
            # The scheduler knows why the output ends early: walltime, memory or a lost node.
            return ExitCode(self.node.exit_status, self.node.exit_message, invalidates_cache=True)
        return self.exit_codes[failure.label].format(reason=str(failure).rstrip("."))

    def attach_blocks(self, blocks: Blocks) -> None:
        """Attach the blocks, marked with the seed and the wavefunction of this job."""
        inputs = self.node.inputs
        digest = hashlib.sha256(inputs.orbitals.base.repository.hash().encode())
        if "jastrow" in inputs:
            digest.update(inputs.jastrow.base.repository.hash().encode())
        marked = replace(blocks, seeds=(inputs.parameters["seed"],), wavefunction=digest.hexdigest())
        self.out("blocks", BlocksData.from_model(marked))
