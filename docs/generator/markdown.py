"""This module formats Markdown that reads well both as plain text and as a web page."""

import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence

Row = tuple[str, ...]
_FEWEST_SHARED = 4


def code(text: object) -> str:
    """Return the text as inline code."""
    return f"`{text}`"


def prose(text: str) -> str:
    """Return a docstring or a help text on one line. Options become code, so that their dashes survive."""
    return re.sub(r"(?<![`\w-])--[a-z][a-z-]*", lambda option: code(option[0]), " ".join(text.split()))


def wrapped(text: str) -> str:
    """Return the text broken into lines of at most 110 characters."""
    return textwrap.fill(text, 110, break_long_words=False, break_on_hyphens=False)


def link(heading: str) -> str:
    """Return a link to the section of the same page whose heading is this name, set as code."""
    anchor = re.sub(r"[^\w-]", "", heading.replace(" ", "-"))
    return f"[{code(heading)}](#{anchor})"


def table(header: Row, rows: Iterable[Row]) -> str:
    """Return a Markdown table with this header and these rows."""

    def line(cells: Row) -> str:
        return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


def without_repeats(header: Row, rows: Sequence[Row], earlier: Mapping[str, Sequence[Row]]) -> Iterator[str]:
    """Yield a table of the rows, apart from those that an earlier section explains, which are only named.

    `earlier` maps the heading of each such section to its rows.
    """
    source = max(earlier, key=lambda name: len(set(earlier[name]) & set(rows)), default="")
    shared = [row for row in rows if row in earlier.get(source, ())]
    if len(shared) < _FEWEST_SHARED:
        shared = []
    if own := [row for row in rows if row not in shared]:
        yield table(header, own)
    if shared:
        names = ", ".join(row[0].split()[0].strip("`,").join("``") for row in shared)
        yield wrapped(f"{header[0]}s as in {link(source)}: {names}.")
