"""Parsers of the TurboRVB jobs."""

from pathlib import Path
from typing import Any

from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.errors import OptimizationNotConverged
from aiida_vmclagrange.formats.turborvb.iterations import cusp_only, read_optimization
from aiida_vmclagrange.formats.turborvb.samples import read_blocks
from aiida_vmclagrange.parsers.base import StepParser


def mpi_ranks(code: Any, node: Any) -> int:
    """The number of processes that the job `node` runs `code` on."""
    if not (code.with_mpi or node.get_option("withmpi")):
        return 1
    scheduler, resources = node.computer.get_scheduler(), dict(node.get_option("resources"))
    scheduler.preprocess_resources(resources, node.computer.get_default_mpiprocs_per_machine())
    return scheduler.create_job_resource(**resources).get_tot_num_mpiprocs()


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
        self.attach_blocks(
            read_blocks(folder, inputs.orbitals.get_model(), mpi_ranks(inputs.code, self.node))
        )
