"""The molecules that are measured, with their orbitals and Jastrow factors kept in a work folder."""

from typing import NamedTuple


class Case(NamedTuple):
    g2_name: str
    basis: str
    jastrow_size: str


CASES = {
    "water": Case("H2O", "cc-pvdz", "small"),
    "ethanol": Case("CH3CH2OH", "cc-pvtz", "medium"),
    "benzene": Case("C6H6", "cc-pvtz", "medium"),
}
