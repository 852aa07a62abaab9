"""This module formats the numbers and the tables that the commands print."""

import math
from typing import Any

import numpy as np
from tabulate import tabulate

from aiida_vmclagrange.analysis.units import Unit
from aiida_vmclagrange.model.record import Json


def table(rows: list[Any], headers: list[str]) -> str:
    """Return the rows as a table whose first column is aligned left, and whose others are aligned right."""
    alignment = ("left", *["right"] * (len(headers) - 1)) if rows else None
    return tabulate(rows, headers, disable_numparse=True, colalign=alignment)


def decimals_for(errors: Any) -> int:
    """Return the number of decimals that shows two digits of the largest error bar, and 7 at most."""
    return max(1 - math.floor(math.log10(max(np.max(errors), 1e-6))), 0)


def rounded(value: float, decimals: int) -> str:
    """Return the value with this number of decimals. A value that rounds to zero has no minus sign."""
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def with_errors(estimate: Json, unit: Unit, decimals: int | None = None) -> list[str]:
    """Return each value of an estimate as "value +- error" in this unit, or alone if its error is zero.

    By default the number of decimals shows two digits of the largest error bar.
    """
    values, errors = (np.ravel(part) for part in unit.convert(estimate))
    decimals = decimals_for(errors) if decimals is None else decimals
    return [
        rounded(value, decimals) + (f" +- {error:.{decimals}f}" if error else "")
        for value, error in zip(values, errors, strict=True)
    ]
