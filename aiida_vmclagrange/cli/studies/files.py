"""This module writes the files of `relax` and `vibrations`, either at once or later for `show`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aiida import orm
from ase import Atoms

from aiida_vmclagrange.cli.output import announce
from aiida_vmclagrange.data.structures import to_atoms
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.writing import format_for, write_structure
from aiida_vmclagrange.formats.metadata import rename_clashes
from aiida_vmclagrange.formats.results import force_constants, modes
from aiida_vmclagrange.model.record import Json


def _write_relaxed(path: Path, result: Json) -> None:
    node: Any = orm.load_node(result["structure"])
    atoms = to_atoms(node)
    outcome = {name: result[name] for name in ("converged", "uuid")}
    atoms.info = rename_clashes(atoms.info, outcome) | outcome
    write_structure(path, atoms)


@dataclass(frozen=True)
class StudyFiles:
    """`StudyFiles` holds the paths of a study's files. A file that is not wanted has None.

    Attributes:
        output: The file for the relaxed structure.
        modes_path: The file for the normal modes.
        constants_path: The file for a crystal's force constants.
    """

    output: Path | None = None
    modes_path: Path | None = None
    constants_path: Path | None = None

    @property
    def are_wanted(self) -> bool:
        """Whether any of the files is wanted."""
        return bool(self.output or self.modes_path or self.constants_path)

    def require_study(self, name: str | None) -> None:
        """Raise `InputError` unless the study of this name has the wanted files. None is not a study."""
        if self.output and name != "relax":
            raise InputError("Only a relaxation has a structure for --output; `export` writes data sets.")
        if (self.modes_path or self.constants_path) and name != "vibrations":
            raise InputError("Only a study of vibrations has modes and force constants.")

    def check(self, atoms: Atoms) -> None:
        """Raise an `InputError` if a file could not be written, or would lose what this structure states."""
        if self.output:
            format_for(self.output, atoms)
        if self.modes_path:
            modes.check_modes_file(self.modes_path)
        if self.constants_path:
            force_constants.check_force_constants_file(self.constants_path, bool(atoms.pbc.any()))

    def write(self, result: Json) -> None:
        """Write each wanted file from the study's summary."""
        for path, write in (
            (self.output, _write_relaxed),
            (self.modes_path, modes.write_modes),
            (self.constants_path, force_constants.write_force_constants),
        ):
            if path:
                write(path, result)
                announce(f"Wrote {path}.")
        if self.constants_path and not force_constants.holds_cell(self.constants_path):
            announce(force_constants.usage(result))
