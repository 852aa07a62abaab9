"""This module reads real numbers as people, Fortran and Mathematica write them."""

import math
import re

# Fortran drops the E to make room for an exponent of three digits.
_REAL = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:(?:[edq]|\*\^)([+-]?\d+))?|([+-]?\d*\.\d+)([+-]\d{3})",
    re.ASCII | re.IGNORECASE,
)


def to_real(word: str) -> float | None:
    """Return the word's value, or None unless it is a finite number. `float` would accept "nan" and "1_0"."""
    if not (match := _REAL.fullmatch(word)):
        return None
    value = float(f"{match[1] or match[3]}e{match[2] or match[4] or 0}")
    return value if math.isfinite(value) else None


def real(word: str) -> float:
    """Return the word's value, or raise a `ValueError` whose message can be shown to the user."""
    if (value := to_real(word)) is None:
        raise ValueError(f"'{word[:40]}' is not a number")
    return value


def printed(word: str) -> float:
    """Return a number that Fortran printed, or NaN if it overflowed, as stars or a lost E show."""
    value = None if re.search(r"\d[+-]", word) else to_real(word)
    return math.nan if value is None else value
