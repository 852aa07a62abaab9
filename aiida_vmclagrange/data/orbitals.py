"""This module has the node that stores the orbitals of an SCF."""

from pathlib import Path
from typing import Self

from aiida import orm

from aiida_vmclagrange.data.versions import require_readable, stamp
from aiida_vmclagrange.formats.trexio.orbitals import read_trexio
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.scf_checks import ScfChecks


class OrbitalsData(orm.SinglefileData):
    """An `OrbitalsData` stores a TREXIO file (HDF5) with the geometry, basis, ECPs and orbitals."""

    @classmethod
    def from_file(cls, path: Path, scf_energy: float | None, scf_checks: ScfChecks | None = None) -> Self:
        """Return a new, unstored node that holds a TREXIO file.

        Args:
            path: The file.
            scf_energy: The SCF's total energy in hartree, or None if it is not known or there was no SCF.
            scf_checks: What the checks of the SCF found, or None if none were made.

        Raises:
            StepFailure: If the file does not hold orthonormal orbitals.
        """
        orbitals = read_trexio(path)
        node = cls(file=path.resolve())
        stamp(node)
        node.base.attributes.set_many(
            {
                "symbols": list(orbitals.system.symbols),
                "electrons": list(orbitals.electrons),
                "periodic": orbitals.system.cell is not None,
                "scf_energy": scf_energy,
            }
        )
        if scf_checks:
            node.base.attributes.set("scf_checks", scf_checks.as_json())
        return node

    @property
    def scf_checks(self) -> ScfChecks | None:
        """What the checks of the SCF found, or None if none were stored."""
        return ScfChecks.stored_in(self.base.attributes.all)

    def get_model(self) -> Orbitals:
        """Read the system and its occupied orbitals from the file."""
        require_readable(self)
        with self.as_path() as path:
            return read_trexio(path)
