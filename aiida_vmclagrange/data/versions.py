"""This module has the format version and the units that every node of this package carries."""

from aiida import orm

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.record import Json

FORMAT_VERSION = 1
STUDY_FORMAT_VERSION = 1
UNITS = {"energy": "hartree", "length": "bohr", "forces": "hartree/bohr", "pressure": "hartree/bohr^3"}


def units_of(*quantities: str) -> Json:
    """Return the unit of each named quantity, which is a key of `UNITS` or "stress".

    The stress cannot be added to `UNITS`, because those are part of every node's hash.
    """
    return {name: UNITS["pressure" if name == "stress" else name] for name in quantities}


def stamp(node: orm.Data) -> None:
    """Write the format version and the units into the attributes of a new node."""
    node.base.attributes.set_many({"format_version": FORMAT_VERSION, "units": dict(UNITS)})


def study_result(study: str, content: Json) -> orm.Dict:
    """Return a new, unstored `Dict` with a study's `content`, its name and the format version."""
    return orm.Dict({"study": study, "format_version": STUDY_FORMAT_VERSION} | content)


def require_readable(node: orm.Data) -> None:
    """Raise `InputError` if the node was written in a newer format than this release reads."""
    version = node.base.attributes.get("format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"Node {node.uuid} has format version {version}: upgrade aiida-vmclagrange to read it."
        )
