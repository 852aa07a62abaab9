"""This module has the parsers of the CP2K jobs."""

from pathlib import Path

from aiida_vmclagrange.data.basis import build_system
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.records import CorrectionsData
from aiida_vmclagrange.formats.cp2k import names
from aiida_vmclagrange.formats.cp2k.corrections import read_corrections
from aiida_vmclagrange.formats.cp2k.deck import needs_gap
from aiida_vmclagrange.formats.cp2k.log import gap, read_log, scf_energy
from aiida_vmclagrange.formats.cp2k.orbitals import convert_orbitals, read_orbitals, require_same_state
from aiida_vmclagrange.model.parameters import ResponseParameters, ScfParameters
from aiida_vmclagrange.model.scf_checks import require_gap
from aiida_vmclagrange.parsers.base import StepParser


class Cp2kScfParser(StepParser):
    """This parser converts CP2K's orbitals to our conventions, and refuses a crystal without a gap."""

    def attach(self, folder: Path) -> None:
        inputs = self.node.inputs
        system = build_system(inputs.structure, inputs.basis, inputs.ecp)
        energy = scf_energy(log := read_log(folder / names.LOG))
        parameters = ScfParameters.from_parameters(inputs.parameters.get_dict())
        if needs_gap(system, parameters):
            require_gap(gap(log))
        converted = folder / "orbitals.h5"
        convert_orbitals(folder / names.TREXIO, converted, system, parameters)
        self.out("orbitals", OrbitalsData.from_file(converted, energy))


class Cp2kResponseParser(StepParser):
    """This parser reads the correction of each block.

    The job repeats the SCF, so after a tight solve the parser checks that it reached the sampled state.
    """

    def attach(self, folder: Path) -> None:
        inputs = self.node.inputs
        system = build_system(inputs.structure, inputs.basis, inputs.ecp)
        log = read_log(folder / names.LOG)
        scf_parameters = ScfParameters.from_parameters(inputs.scf_parameters.get_dict())
        coarse = ResponseParameters.from_parameters(inputs.parameters.get_dict()).coarse
        if not coarse:
            found = read_orbitals(folder / names.TREXIO, system, scf_parameters)
            require_same_state(inputs.orbitals.get_model(), found, scf_parameters.tolerance)
        gradients = inputs.blocks.get_model().gradients("orbitals")
        corrections = read_corrections(log, folder / names.RESULT, system, gradients, coarse)
        self.out("corrections", CorrectionsData.holding(corrections))
