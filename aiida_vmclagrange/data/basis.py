"""These nodes store basis sets and ECPs in full, so that the provenance graph depends on no library."""

from typing import Any, Self

from aiida import orm

from aiida_vmclagrange.data.structures import to_geometry
from aiida_vmclagrange.data.versions import require_readable, stamp
from aiida_vmclagrange.model import basis as model
from aiida_vmclagrange.model.orbitals import System


class _PerElementData(orm.Data):
    @classmethod
    def _create(cls, name: str, elements: dict[str, Any]) -> Self:
        node = cls()
        stamp(node)
        node.base.attributes.set_many({"name": name, "elements": elements})
        return node

    @property
    def name(self) -> str:
        """The name of the basis set or of the family of ECPs."""
        return self.base.attributes.get("name")

    def _elements(self) -> dict[str, Any]:
        require_readable(self)
        return self.base.attributes.get("elements")


class BasisData(_PerElementData):
    """A `BasisData` stores the Gaussian shells of each element."""

    @classmethod
    def holding(cls, basis: model.BasisSet, name: str) -> Self:
        """Return a new, unstored node that holds `basis` under this name."""
        return cls._create(name, model.basis_to_json(basis))

    def get_model(self) -> model.BasisSet:
        """Return the shells, keyed by element."""
        return model.basis_from_json(self._elements())


class EcpData(_PerElementData):
    """An `EcpData` stores the effective core potential (ECP) of each element."""

    @classmethod
    def holding(cls, ecps: model.EcpSet, name: str) -> Self:
        """Return a new, unstored node that holds `ecps` under this name."""
        return cls._create(name, model.ecps_to_json(ecps))

    def get_model(self) -> model.EcpSet:
        """Return the ECPs, keyed by element."""
        return model.ecps_from_json(self._elements())


def build_system(structure: orm.StructureData, basis: BasisData, ecp: EcpData) -> System:
    """Return the `System`, in bohr, that has this basis and these ECPs on the atoms of `structure`."""
    symbols, positions, cell = to_geometry(structure)
    return System.build(list(symbols), positions, cell, basis.get_model(), ecp.get_model())
