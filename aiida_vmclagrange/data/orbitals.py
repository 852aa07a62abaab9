"""The TREXIO file of an SCF."""

from pathlib import Path
from typing import Self

from aiida import orm

from aiida_vmclagrange.data.versions import require_readable, stamp
from aiida_vmclagrange.formats.trexio.orbitals import read_trexio
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.scf_checks import ScfChecks


class OrbitalsData(orm.SinglefileData):
    """A TREXIO file (HDF5) with geometry, basis, ECP and orbitals."""

    @classmethod
    def from_file(cls, path: Path, scf_energy: float | None, scf_checks: ScfChecks | None = None) -> Self:
        """Raises a `StepFailure` unless the file holds orthonormal orbitals."""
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
        return ScfChecks.stored_in(self.base.attributes.all)

    def get_model(self) -> Orbitals:
        require_readable(self)
        with self.as_path() as path:
            return read_trexio(path)
