"""This module checks the files that a command is to write, and writes those of a study."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aiida import orm
from ase import Atoms

from aiida_vmclagrange.cli.output import announce, write_json
from aiida_vmclagrange.data.structures import to_atoms
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.writing import format_for, write_structure
from aiida_vmclagrange.formats.metadata import rename_clashes
from aiida_vmclagrange.formats.results import force_constants, modes
from aiida_vmclagrange.formats.results.destinations import require_writable
from aiida_vmclagrange.model.record import Json

_FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def _holds_other_than_json(path: Path) -> bool:
    if path.suffix.lower() == ".json" or not path.is_file() or path.is_relative_to("/dev"):
        return False
    with path.open("rb") as stream:
        return stream.read(1) not in (b"", b"{")


def _write_relaxed(path: Path, result: Json) -> None:
    node: Any = orm.load_node(result["structure"])
    atoms = to_atoms(node)
    outcome = {name: result[name] for name in ("converged", "uuid")}
    atoms.info = rename_clashes(atoms.info, outcome) | outcome
    write_structure(path, atoms)


@dataclass(frozen=True)
class ResultFiles:
    """`ResultFiles` holds the paths that a result is written to. A file that is not wanted has None.

    Attributes:
        json_path: The file of --json.
        figure_path: The file for a study's figure.
        output: The file for the relaxed structure.
        modes_path: The file for the normal modes.
        constants_path: The file for a crystal's force constants.
    """

    json_path: Path | None = None
    figure_path: Path | None = None
    output: Path | None = None
    modes_path: Path | None = None
    constants_path: Path | None = None

    def __post_init__(self) -> None:
        """Raise `InputError` if the JSON or the figure could not be written, before any work is done."""
        require_writable(self.json_path)
        if self.json_path and _holds_other_than_json(self.json_path):
            raise InputError(f"--json would overwrite {self.json_path}, which is no JSON file.")
        require_writable(figure := self.figure_path)
        if figure and figure.suffix.lower() not in _FIGURE_SUFFIXES:
            raise InputError(f"The name of the figure {figure} must end in {', '.join(_FIGURE_SUFFIXES)}.")

    @property
    def wait_for_result(self) -> bool:
        """Whether any file has to wait for the result. The JSON does not: --submit puts the UUID there."""
        return bool(self.figure_path or self.output or self.modes_path or self.constants_path)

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
        write_json(self.json_path, result)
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
        if self.figure_path:
            from aiida_vmclagrange.analysis.figures import save_figure  # Matplotlib is slow to import

            save_figure(result, self.figure_path)
            announce(f"Wrote {self.figure_path}.")
