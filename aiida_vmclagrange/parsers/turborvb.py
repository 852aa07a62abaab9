"""Parsers of the TurboRVB jobs."""

from pathlib import Path

from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.data.resources import mpi_ranks
from aiida_vmclagrange.errors import OptimizationNotConverged
from aiida_vmclagrange.formats.turborvb.iterations import cusp_only, read_optimization
from aiida_vmclagrange.formats.turborvb.samples import read_blocks
from aiida_vmclagrange.parsers.base import StepParser


class TurborvbOptimizeParser(StepParser):
    def attach(self, folder: Path) -> None:
        inputs = self.node.inputs
        attributes = inputs.orbitals.base.attributes
        if "jastrow" in inputs:
            start = inputs.jastrow.get_model()
        else:
            start = cusp_only(tuple(attributes.get("symbols")), inputs.parameters.get_dict())
        jastrow, unsettled = read_optimization(folder, start, sum(attributes.get("electrons")))
        self.out("checkpoint" if unsettled else "jastrow", JastrowData.from_model(jastrow))
        if unsettled:
            raise OptimizationNotConverged(unsettled)


class TurborvbSampleParser(StepParser):
    def attach(self, folder: Path) -> None:
        inputs = self.node.inputs
        self.attach_blocks("blocks", read_blocks(folder, inputs.orbitals.get_model(), mpi_ranks(self.node)))
