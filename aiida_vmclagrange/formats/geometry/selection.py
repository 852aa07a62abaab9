"""This module parses a user's selection of frames."""

import re
from pathlib import Path

from aiida_vmclagrange.errors import InputError

_INDEX = r"(-?[0-9]{1,12})"
_RANGE = re.compile(f"{_INDEX}?:{_INDEX}?(?::{_INDEX}?)?")


def select_frames(selection: str | None, count: int, path: Path) -> list[int]:
    """Return the indices that "3,7,20:25" selects of `count` frames, in order and once each. None is all."""
    chosen: list[int] = []
    for part in (":" if selection is None else selection).split(","):
        part = re.sub(r"\s*:\s*", ":", part.strip())
        if re.fullmatch(_INDEX, part):
            indices = [int(part) % count] if -count <= int(part) < count else []
        elif (match := _RANGE.fullmatch(part)) and int(match[3] or 1):
            indices = list(range(count)[slice(*(int(word) if word else None for word in match.groups()))])
        else:
            raise InputError(f"'{selection}' does not select frames: write it like 0:100:10 or 3,7,20:25.")
        if not indices:
            raise InputError(f"'{part}' selects no frame of {path}, whose frames are 0 to {count - 1}.")
        chosen += indices
    return list(dict.fromkeys(chosen))
