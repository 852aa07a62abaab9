"""Basis sets and ECPs, stored in full so that the graph does not depend on a library."""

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
        return self.base.attributes.get("name")

    def _elements(self) -> dict[str, Any]:
        require_readable(self)
        return self.base.attributes.get("elements")


class BasisData(_PerElementData):
    """Gaussian shells for each element."""

    @classmethod
    def holding(cls, basis: model.BasisSet, name: str) -> Self:
        return cls._create(name, model.basis_to_json(basis))

    def get_model(self) -> model.BasisSet:
        return model.basis_from_json(self._elements())


class EcpData(_PerElementData):
    """An effective core potential for each element."""

    @classmethod
    def holding(cls, ecps: model.EcpSet, name: str) -> Self:
        return cls._create(name, model.ecps_to_json(ecps))

    def get_model(self) -> model.EcpSet:
        return model.ecps_from_json(self._elements())


def build_system(structure: orm.StructureData, basis: BasisData, ecp: EcpData) -> System:
    symbols, positions, cell = to_geometry(structure)
    return System.build(list(symbols), positions, cell, basis.get_model(), ecp.get_model())
