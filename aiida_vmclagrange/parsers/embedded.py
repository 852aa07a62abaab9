"""This module has the parsers of the PySCF engine and the built-in sampler.

Each begins with `read_status`, which raises the `StepFailure` of a job that failed or was cut short.
"""

from pathlib import Path

from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.records import CorrectionsData, HessianData, JastrowData
from aiida_vmclagrange.jobs.job_files import CHECKPOINT, ORBITALS, RESULT, read_status
from aiida_vmclagrange.jobs.records import read_record
from aiida_vmclagrange.model.blocks import Blocks, Corrections
from aiida_vmclagrange.model.hessian import Hessian
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.scf_checks import ScfChecks
from aiida_vmclagrange.parsers.base import StepParser


class ScfParser(StepParser):
    """This parser attaches the orbitals, with the SCF energy and the findings of the SCF's checks."""

    def attach(self, folder: Path) -> None:
        status = read_status(folder)
        checks = ScfChecks.stored_in(status)
        self.out("orbitals", OrbitalsData.from_file(folder / ORBITALS, status["scf_energy"], checks))


class HessianParser(StepParser):
    """This parser attaches the DFT Hessian."""

    def attach(self, folder: Path) -> None:
        read_status(folder)
        self.out("hessian", HessianData.holding(Hessian.from_record(read_record(folder / RESULT))))


class OptimizeParser(StepParser):
    """This parser attaches the optimised Jastrow factor, or the checkpoint of an unfinished job."""

    def attach(self, folder: Path) -> None:
        read_status(folder)
        self.out("jastrow", JastrowData.holding(Jastrow.from_record(read_record(folder / RESULT))))

    def attach_checkpoint(self, folder: Path) -> None:
        self.out("checkpoint", JastrowData.holding(Jastrow.from_record(read_record(folder / CHECKPOINT))))


class SampleParser(StepParser):
    """This parser attaches the blocks of VMC or DMC, or those that an unfinished job had completed."""

    def attach(self, folder: Path) -> None:
        read_status(folder)
        self.attach_blocks("blocks", Blocks.from_record(read_record(folder / RESULT)))

    def attach_checkpoint(self, folder: Path) -> None:
        self.attach_blocks("checkpoint", Blocks.from_record(read_record(folder / CHECKPOINT)))


class ResponseParser(StepParser):
    """This parser attaches the correction of each block."""

    def attach(self, folder: Path) -> None:
        read_status(folder)
        corrections = Corrections.from_record(read_record(folder / RESULT))
        self.out("corrections", CorrectionsData.holding(corrections))
