"""This module lists the generated pages, each with the function that writes it."""

from collections.abc import Callable, Iterator
from pathlib import Path

from docs.generator import commands, exit_codes, ports, settings

RENEW = "python -m docs.generator"
_FOLDER = Path(__file__).parent.parent / "reference"

PAGES: dict[Path, Callable[[], Iterator[str]]] = {
    _FOLDER / "commands.md": commands.paragraphs,
    _FOLDER / "settings.md": settings.paragraphs,
    _FOLDER / "ports.md": ports.paragraphs,
    _FOLDER / "exit-codes.md": exit_codes.paragraphs,
}


def page(path: Path) -> str:
    """Return the whole text of the generated page that belongs at this path."""
    notice = f"<!-- Generated from the code by `{RENEW}`. Do not edit. -->"
    return "\n\n".join([notice, *(text.strip() for text in PAGES[path]())]) + "\n"
