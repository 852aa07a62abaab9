"""This module formats the numbers and the tables that the studies print."""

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


def with_errors(estimate: Json, unit: Unit, decimals: int | None = None) -> list[str]:
    """Return each value of an estimate as "value +- error" in this unit.

    By default the number of decimals shows two digits of the largest error bar.
    """
    values, errors = (np.ravel(part) for part in unit.convert(estimate))
    if decimals is None:
        decimals = max(1 - math.floor(math.log10(max(errors.max(), 1e-6))), 0)
    return [
        f"{round(value, decimals) + 0.0:.{decimals}f}" + (f" +- {error:.{decimals}f}" if error else "")
        for value, error in zip(values, errors, strict=True)
    ]
