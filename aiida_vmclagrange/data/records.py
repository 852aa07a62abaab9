"""These nodes each store one object of `model`, as the attributes and named arrays of its `Record`."""

import hashlib
from typing import Any, ClassVar, Generic, Self, TypeVar

from aiida import orm

from aiida_vmclagrange.data.versions import require_readable, stamp
from aiida_vmclagrange.model.blocks import Blocks, Corrections
from aiida_vmclagrange.model.forces import Forces
from aiida_vmclagrange.model.hessian import Hessian
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.record import Array, Record, Recordable
from aiida_vmclagrange.model.reference import Reference

T = TypeVar("T", bound=Recordable)


class _RecordData(orm.ArrayData, Generic[T]):
    _content_type: ClassVar[Any]

    @classmethod
    def holding(cls, content: T) -> Self:
        """Return a new, unstored node that holds `content`. Raise `NotFinite` if an array is not finite."""
        attributes, arrays = content.to_record().require_finite()
        node = cls()
        stamp(node)
        node.base.attributes.set_many(attributes)
        for name, array in arrays.items():
            node.set_array(name, array)
        return node

    def get_model(self) -> T:
        """Return the object that the node holds."""
        require_readable(self)
        arrays = {name: self.get_array(name) for name in self.get_arraynames()}
        # A stored node keeps what it has read, and a daemon holds many nodes.
        self.clear_internal_cache()
        return self._content_type.from_record(Record(self.base.attributes.all, arrays))


class JastrowData(_RecordData[Jastrow]):
    """A `JastrowData` stores the parameters of a Jastrow factor, and the trace of their optimisation."""

    _content_type = Jastrow


class BlocksData(_RecordData[Blocks]):
    """A `BlocksData` stores the weighted sums for the energy and its derivatives, block by block."""

    _content_type = Blocks

    def samples_by_block(self) -> Array:
        """Return the number of samples (block,), without reading the large arrays that `get_model` reads."""
        require_readable(self)
        return self.get_array("samples")


class CorrectionsData(_RecordData[Corrections]):
    """A `CorrectionsData` stores the Z-vector correction of each block."""

    _content_type = Corrections


class ForcesData(_RecordData[Forces]):
    """A `ForcesData` stores the energy, forces, pressure and stress of a run, with their error bars."""

    _content_type = Forces


class HessianData(_RecordData[Hessian]):
    """A `HessianData` stores DFT's gradient and Hessian, and for vibrations the steps along its modes."""

    _content_type = Hessian


class ReferenceData(_RecordData[Reference]):
    """A `ReferenceData` stores the energy and forces of one deterministic method, and its diagnostics."""

    _content_type = Reference


def wavefunction_digest(orbitals: orm.Data, jastrow: JastrowData | None) -> str:
    """Return a hash of the orbitals and the Jastrow factor, by which blocks record what they have sampled."""
    hashes = (node.base.repository.hash() for node in (orbitals, jastrow) if node is not None)
    return hashlib.sha256("".join(hashes).encode()).hexdigest()
