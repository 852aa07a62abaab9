"""Parsers for the PySCF engine and the built-in sampler."""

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
    def attach(self, folder: Path) -> None:
        status = read_status(folder)
        checks = ScfChecks.stored_in(status)
        self.out("orbitals", OrbitalsData.from_file(folder / ORBITALS, status["scf_energy"], checks))


class HessianParser(StepParser):
    def attach(self, folder: Path) -> None:
        read_status(folder)
        self.out("hessian", HessianData.holding(Hessian.from_record(read_record(folder / RESULT))))


class OptimizeParser(StepParser):
    def attach(self, folder: Path) -> None:
        read_status(folder)
        self.out("jastrow", JastrowData.holding(Jastrow.from_record(read_record(folder / RESULT))))

    def attach_checkpoint(self, folder: Path) -> None:
        self.out("checkpoint", JastrowData.holding(Jastrow.from_record(read_record(folder / CHECKPOINT))))


class SampleParser(StepParser):
    def attach(self, folder: Path) -> None:
        read_status(folder)
        self.attach_blocks("blocks", Blocks.from_record(read_record(folder / RESULT)))

    def attach_checkpoint(self, folder: Path) -> None:
        self.attach_blocks("checkpoint", Blocks.from_record(read_record(folder / CHECKPOINT)))


class ResponseParser(StepParser):
    def attach(self, folder: Path) -> None:
        read_status(folder)
        self.out(
            "corrections", CorrectionsData.holding(Corrections.from_record(read_record(folder / RESULT)))
        )
