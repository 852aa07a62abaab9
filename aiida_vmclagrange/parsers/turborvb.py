"""This module has the parsers of the TurboRVB jobs."""

from dataclasses import replace
from pathlib import Path

from aiida_vmclagrange.analysis.jastrow_noise import uncorrected_noise
from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.data.resources import size_of
from aiida_vmclagrange.formats.turborvb.convergence import tail_length
from aiida_vmclagrange.formats.turborvb.iterations import read_last_iteration, read_optimization
from aiida_vmclagrange.formats.turborvb.samples import read_blocks, read_finished_blocks
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import OptimizeParameters
from aiida_vmclagrange.parsers.base import StepParser


class TurborvbOptimizeParser(StepParser):
    """This parser attaches the optimised Jastrow factor, or the last iteration of an unfinished job."""

    def _start_and_electrons(self) -> tuple[Jastrow, int]:
        """Return the Jastrow factor that the job started from, and the number of electrons."""
        inputs = self.node.inputs
        attributes = inputs.orbitals.base.attributes
        parameters = OptimizeParameters.from_parameters(inputs.parameters.get_dict())
        if "jastrow" in inputs:
            start = replace(inputs.jastrow.get_model(), unfinished={})
        else:
            start = parameters.cusp_only(tuple(attributes.get("symbols")))
        return start if parameters.resume else replace(start, trace={}), sum(attributes.get("electrons"))

    def attach(self, folder: Path) -> None:
        self.out("jastrow", JastrowData.holding(read_optimization(folder, *self._start_and_electrons())))

    def attach_checkpoint(self, folder: Path) -> None:
        self.out("checkpoint", JastrowData.holding(read_last_iteration(folder, *self._start_and_electrons())))


class TurborvbSampleParser(StepParser):
    """This parser attaches the blocks of VMC, or those that an unfinished job had completed."""

    def attach_blocks(self, port: str, blocks: Blocks) -> None:
        """Attach the blocks with an estimate of the noise that the optimisation left in the Jastrow factor.

        TurboRVB measures no second derivatives, so that noise cannot be corrected for.
        """
        inputs, noise = self.node.inputs, None
        if "jastrow" not in inputs:
            noise = 0.0
        elif inputs.parameters.get("optimized") and (trace := inputs.jastrow.get_model().trace):
            noise = uncorrected_noise(trace["energy_error"][-tail_length(len(trace["energy"])) :])
        super().attach_blocks(port, replace(blocks, jastrow_noise=noise))

    def attach(self, folder: Path) -> None:
        orbitals = self.node.inputs.orbitals.get_model()
        self.attach_blocks("blocks", read_blocks(folder, orbitals, size_of(self.node).processes))

    def attach_checkpoint(self, folder: Path) -> None:
        orbitals = self.node.inputs.orbitals.get_model()
        blocks = read_finished_blocks(folder, orbitals, size_of(self.node).processes)[0]
        self.attach_blocks("checkpoint", blocks)
