"""This module defines the flat form in which a result is written to a file or a node."""

from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from aiida_vmclagrange.errors import NotFinite

Array = NDArray[Any]
Json = dict[str, Any]


class Record(NamedTuple):
    """A `Record` holds `attributes` that can be written as JSON, and named `arrays`."""

    attributes: Json
    arrays: dict[str, Array]

    def require_finite(self) -> Self:
        """Return this record, or raise `NotFinite` if one of its arrays holds a NaN or an infinity."""
        for name, array in self.arrays.items():
            if not np.isfinite(array).all():
                raise NotFinite(f"it is in the array '{name}'")
        return self


class Recordable(Protocol):
    """A `Recordable` can be written as a `Record`, and read back from one."""

    def to_record(self) -> Record:
        """Return the attributes and arrays that hold this object. Their names are part of the format."""

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Return the object that `to_record` wrote, in this release or an earlier one."""
