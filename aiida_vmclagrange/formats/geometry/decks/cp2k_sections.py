"""This module preprocesses a CP2K input, and splits it into its sections."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.text.lines import Line, nonblank_lines

_VARIABLE = re.compile(r"\$\{(\w+)(?:-([^}]*))?\}|\$(\w+)")
_DEEPEST_INCLUDE = 5


def _expanded(line: Line, variables: dict[str, str]) -> Line:
    def value(match: re.Match[str]) -> str:
        name = match[1] or match[3]
        if (found := variables.get(name, match[2])) is None:
            raise line.error(f"the variable {name} is not set")
        return found

    return line._replace(words=_VARIABLE.sub(value, line.text).split())


def _holds(condition: str) -> bool:
    if len(sides := re.split(" ?(==|/=) ?", condition)) == 3:
        return (sides[0] == sides[2]) == (sides[1] == "==")
    return condition[:1] not in ("", "0")


def _preprocessed(path: Path, text: str, variables: dict[str, str], depth: int = 0) -> Iterator[Line]:
    skipping = False
    for written in nonblank_lines(path, text, "#!"):
        if skipping or written.keyword == "@endif":
            skipping = written.keyword != "@endif"
            continue
        line = _expanded(written, variables)
        argument = " ".join(line.words[1:])
        if line.keyword == "@set" and argument:
            variables[line.words[1]] = " ".join(line.words[2:])
        elif line.keyword == "@if":
            skipping = not _holds(argument.strip("() "))
        elif line.keyword == "@include":
            if depth == _DEEPEST_INCLUDE:
                raise line.error("the files include each other")
            yield from _preprocessed(*line.named_file(argument), variables, depth + 1)
        elif line.words and not line.keyword.startswith("@"):
            yield line._replace(words=line.text.replace('"', "").split() or line.words)


def read_sections(path: Path, text: str) -> dict[str, list[Line]]:
    """Return the lines of each section, by paths such as "FORCE_EVAL/SUBSYS/KIND O"."""
    sections: dict[str, list[Line]] = defaultdict(list)
    inside: list[str] = []
    for line in _preprocessed(path, text, {}):
        if line.keyword.startswith("&end"):
            inside = inside[:-1]
        elif line.keyword.startswith("&"):
            inside.append(" ".join(line.words[: 2 if line.keyword == "&kind" else 1])[1:].upper())
            if inside[-1] == "COORD" and "/".join(inside) in sections:
                raise line.error("this is a second &COORD, but one structure is wanted")
        else:
            sections["/".join(inside)].append(line)
    if inside:
        raise InputError(f"{path} is cut short: &{inside[-1]} has no &END.")
    return dict(sections)
