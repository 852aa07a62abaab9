"""The molecules that are measured, with their orbitals and Jastrow factors kept in a work folder."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase.build import molecule

from aiida_vmclagrange.formats.library import library_basis, library_ecp
from aiida_vmclagrange.formats.records import read_record
from aiida_vmclagrange.formats.trexio_file import read_trexio
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM, Orbitals, System


class Case(NamedTuple):
    g2_name: str
    basis: str
    jastrow_size: str


CASES = {
    "water": Case("H2O", "cc-pvdz", "small"),
    "ethanol": Case("CH3CH2OH", "cc-pvtz", "medium"),
    "benzene": Case("C6H6", "cc-pvtz", "medium"),
}
