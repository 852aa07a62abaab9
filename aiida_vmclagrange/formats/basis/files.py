"""This module reads a user's own basis sets and ECPs, in CP2K's or NWChem's format.

Both formats are a series of blocks: a heading that starts with an element, then rows of numbers.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ase.data import atomic_numbers

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.text.decoding import read_text
from aiida_vmclagrange.formats.text.limits import MAX_BASIS_BYTES
from aiida_vmclagrange.formats.text.lines import Line, nonblank_lines
from aiida_vmclagrange.formats.text.numerals import to_real
from aiida_vmclagrange.model.basis import BasisSet, Ecp, EcpSet, EcpTerm, Shell

_MOMENTA = {letter: momentum for momentum, letter in enumerate("spdfghi")}
_HIGHEST_POWER = 4


def _real(line: Line, index: int) -> float:
    word = line.words[index]
    if (value := to_real(word)) is None:
        raise line.error(f"{word!r} is not a finite number")
    return value


def _exponent(line: Line, index: int) -> float:
    if (value := _real(line, index)) <= 0:
        raise line.error(f"the exponent {line.words[index]} is not positive")
    return value


def _count(line: Line, index: int) -> int:
    if index >= len(line.words):
        raise line.error("the line ends too early")
    if not re.fullmatch(r"[0-9]{1,4}", line.words[index]):
        raise line.error(f"{line.words[index]!r} is not a count")
    return int(line.words[index])


@dataclass
class _Block:
    """A `_Block` is a heading with the rows of numbers below it.

    Attributes:
        part: The part of the file that it stands in: "basis", "cartesian", "ecp" or "so" (spin-orbit).
        section: The number of BASIS lines before it, which tells two basis sets of one file apart.
    """

    heading: Line
    part: str
    section: int
    rows: list[Line] = field(default_factory=list)

    @property
    def element(self) -> str:
        return self.heading.words[0].capitalize()

    @property
    def label(self) -> str:
        return " ".join(self.heading.words[1:2])


def _blocks(path: Path) -> list[_Block]:
    lines = nonblank_lines(path, read_text(path, MAX_BASIS_BYTES).lower(), "#!")
    blocks: list[_Block] = []
    part, section, current = "basis", 0, None
    for line, following in zip(lines, [*lines[1:], None], strict=False):
        first = line.words[0]
        if first in ("basis", "ecp", "so", "end"):
            part, current = "basis" if first == "end" else first, None
            section += first == "basis"
            if first == "basis" and "cartesian" in line.words:
                part = "cartesian"
        elif first.capitalize() in atomic_numbers:
            if line.words[1:2] == ["nelec"]:
                part = "ecp"
            blocks.append(current := _Block(line, part, section))
        elif current and first[0] in "+-.0123456789":
            current.rows.append(line)
        elif first[0].isalpha() and following and following.words[1:2] == ["nelec"] and len(line.words) == 1:
            current = None  # the name of a set of ECPs in CP2K's format
        else:
            raise line.error(f"{first!r} is neither an element nor a number under an element's heading")
    return blocks


def _contractions(heading: Line, rows: list[Line], momenta: list[int]) -> list[Shell]:
    """Return one shell for each column of coefficients. `momenta` gives the l of each column."""
    for row in rows:
        if len(row.words) != len(momenta) + 1:
            raise row.error(f"{len(momenta) + 1} numbers are expected, not {len(row.words)}")
    shells = []
    for column, momentum in enumerate(momenta, start=1):
        used = [(a, c) for a, c in ((_exponent(row, 0), _real(row, column)) for row in rows) if c != 0]
        shell = Shell(momentum, tuple(a for a, _ in used), tuple(c for _, c in used))
        if not used or not shell.norm > 0:
            raise heading.error("a contraction is zero")
        shells.append(shell)
    return shells


def _nwchem_shells(block: _Block) -> list[Shell]:
    if block.label not in (*_MOMENTA, "sp") or len(block.heading.words) != 2:
        raise block.heading.error("an element and a shell such as S, P or SP are expected")
    columns = len(block.rows[0].words) - 1 if block.rows else 0
    if not columns:
        raise block.heading.error("the shell has no coefficients")
    momenta = [0, 1] if block.label == "sp" else [_MOMENTA[block.label]] * columns
    if block.part == "cartesian" and momenta[0] > 1:
        raise block.heading.error("the basis is declared Cartesian, and only spherical functions are used")
    return _contractions(block.heading, block.rows, momenta)


def _cp2k_shells(block: _Block) -> list[Shell]:
    rows: Iterator[Line] = iter(block.rows)

    def take() -> Line:
        if (row := next(rows, None)) is None:
            raise block.rows[-1].error(f"the basis of {block.element} ends before its counts are met")
        return row

    shells = []
    for _ in range(_count(take(), 0)):
        counts = take()
        momenta = range(_count(counts, 1), _count(counts, 2) + 1)
        if not momenta or momenta[-1] >= len(_MOMENTA):
            raise counts.error(f"the angular momenta must rise and stay below {len(_MOMENTA)}")
        columns = [m for index, m in enumerate(momenta, start=4) for _ in range(_count(counts, index))]
        shells += _contractions(counts, [take() for _ in range(_count(counts, 3))], columns)
    if extra := next(rows, None):
        raise extra.error(f"the basis of {block.element} has more rows than its counts say")
    return shells


def _is_cp2k(block: _Block) -> bool:
    """Return whether the block is in CP2K's format, whose first row is the number of sets alone."""
    return bool(block.rows) and len(block.rows[0].words) == 1 and block.label not in (*_MOMENTA, "sp")


def _shells(blocks: list[_Block]) -> tuple[Shell, ...]:
    """Return the shells in the blocks of one element, sorted by angular momentum."""
    for block in blocks[1:]:
        if _is_cp2k(block) or _is_cp2k(blocks[0]) or block.section != blocks[0].section:
            raise block.heading.error(f"this is a second basis for {block.element}, so keep only one")
    shells: list[Shell] = []
    for block in blocks:
        for shell in _cp2k_shells(block) if _is_cp2k(block) else _nwchem_shells(block):
            # Published files may repeat a primitive, but a repeated contraction marks a second basis.
            if shell not in shells:
                shells.append(shell)
            elif len(shell.exponents) > 1:
                raise block.heading.error(f"{block.element} has the same contraction twice")
    return tuple(sorted(shells, key=lambda shell: shell.momentum))


def read_named_basis(path: Path, element: str, name: str) -> tuple[Shell, ...]:
    """Return an element's shells in the basis `name` of a CP2K library, or none if it lacks that entry."""
    return _shells([b for b in _blocks(path) if b.element == element and name.lower() in b.heading.words[1:]])


def read_basis_file(path: Path | str, elements: Iterable[str]) -> BasisSet:
    """Return the shells of each element. Raise `InputError` if the file is malformed or lacks an element."""
    blocks = [block for block in _blocks(Path(path)) if block.part in ("basis", "cartesian")]
    basis = {}
    for element in elements:
        basis[element] = _shells([block for block in blocks if block.element == element])
        if not basis[element]:
            raise InputError(f"{path} has no basis functions for {element}.")
    return basis


def cores_of_basis(path: Path, name: str | None = None) -> dict[str, int]:
    """Return the number of core electrons that the file's basis is made for, by element.

    An element is listed only if the file says so, by an ECP or by CP2K's suffix `-q` in a basis name.
    If `name` is given, only the suffix of the basis with that name counts.
    """
    cores: dict[str, int] = {}
    for block in _blocks(path):
        names = block.heading.words[1:]
        valence = re.search(r"-q(\d{1,2})\b", " ".join(names))
        if block.label == "nelec":
            cores.setdefault(block.element, _count(block.heading, 2))
        elif valence and (name is None or name.lower() in names):
            cores[block.element] = atomic_numbers[block.element] - int(valence[1])
    return cores


def _ecp_term(row: Line) -> EcpTerm:
    if len(row.words) != 3:
        raise row.error(f"a power, an exponent and a coefficient are expected, not {len(row.words)} numbers")
    # Files give the power of r in r^2 V(r).
    if (power := _count(row, 0) - 2) > _HIGHEST_POWER:
        raise row.error(f"the power {row.words[0]} is above {_HIGHEST_POWER + 2}")
    return _real(row, 2), power, _exponent(row, 1)


def _ecp(blocks: list[_Block]) -> Ecp:
    """Return the potential in the blocks of one element."""
    first, element = blocks[0], blocks[0].element
    if first.label != "nelec" or first.rows:
        raise first.heading.error(f"'{element} nelec' with the number of core electrons is expected")
    if (core := _count(first.heading, 2)) >= atomic_numbers[element]:
        raise first.heading.error(f"a core of {core} electrons leaves {element} none")
    terms: dict[str, tuple[EcpTerm, ...]] = {}
    for block in blocks[1:]:
        if block.label == "nelec" or block.label in terms:
            raise block.heading.error(f"this is a second '{element} {block.label}', so keep only one")
        if block.label not in (*_MOMENTA, "ul"):
            raise block.heading.error("a channel such as ul, S or P is expected")
        if not block.rows:
            raise block.heading.error("the channel has no terms")
        terms[block.label] = tuple(sorted(map(_ecp_term, block.rows), key=lambda term: term[1]))
    if "ul" not in terms:
        raise first.heading.error(f"the ECP of {element} has no local channel 'ul'")
    return Ecp(core, terms["ul"], tuple(terms.get(letter, ()) for letter in _MOMENTA)).trimmed()


def read_ecp_file(path: Path | str, elements: Iterable[str]) -> EcpSet:
    """Return the semilocal ECP of each element, without any spin-orbit part, or raise `InputError`."""
    blocks = [block for block in _blocks(Path(path)) if block.part == "ecp"]
    ecps = {}
    for element in elements:
        if not (found := [block for block in blocks if block.element == element]):
            raise InputError(f"{path} has no semilocal ECP for {element} (GTH potentials cannot be used).")
        ecps[element] = _ecp(found)
    return ecps
