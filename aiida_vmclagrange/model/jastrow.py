"""The Jastrow factor and its parameters.

    J = sum_{i<j} v(r_ij) + sum_i one_body . chi(r_i) + sum_{i<j} chi(r_i) . pair . chi(r_j)

with `v = r / (2 (1 + F r))` (Pade) or `(1 - exp(-F r)) / (2 F)`, for either spin. The chi are the
unnormalised Gaussians `S_lm exp(-a r^2)`: atom by atom, shell by shell, in TREXIO's order of m.

The form is that of Casula, Attaccalite and Sorella, J. Chem. Phys. 121, 7110 (2004), doi:10.1063/1.1794632.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from aiida_vmclagrange.model.record import Array, Record

TWO_BODY_FORMS = ("pade", "exponential")

# Numbers of s, p and d shells: on H and He, then on any heavier element.
SIZES = {
    "small": ((3,), (3, 1)),
    "medium": ((3, 1), (4, 2, 1)),
    "large": ((4, 2, 1), (5, 3, 2)),
}


def _starting_exponents(momentum: int, count: int) -> Array:
    """An even-tempered series around the size of a valence shell."""
    centre, ratio = (0.45, 3.5) if momentum == 0 else (0.5, 3.0)
    return centre * ratio ** (np.arange(count) - (count - 1) / 2)


@dataclass(frozen=True)
class Jastrow:
    """`shells` lists (element, l) and `exponents` runs beside it: atoms of an element share them.

    `pair` is symmetric; without `four_body` it couples only functions on one atom. `trace` holds
    `energy`, `energy_error` and `devmax` for each iteration of the optimisation that led here. A
    checkpoint from within an iteration has that iteration's sums so far in `unfinished`.
    """

    symbols: tuple[str, ...]
    shells: tuple[tuple[str, int], ...]
    two_body_form: str
    four_body: bool
    two_body: float
    exponents: Array
    one_body: Array
    pair: Array
    trace: dict[str, Array] = field(default_factory=dict)
    unfinished: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def initial(cls, symbols: tuple[str, ...], size: str, two_body_form: str, four_body: bool) -> Self:
        """The start of an optimisation: the cusp term alone."""
        shells: list[tuple[str, int]] = []
        exponents: list[float] = []
        for element in dict.fromkeys(symbols):
            for momentum, count in enumerate(SIZES[size][element not in ("H", "He")]):
                shells += [(element, momentum)] * count
                exponents += list(_starting_exponents(momentum, count))
        functions = sum((2 * momentum + 1) * symbols.count(element) for element, momentum in shells)
        return cls(
            symbols=symbols,
            shells=tuple(shells),
            two_body_form=two_body_form,
            four_body=four_body,
            two_body=1.0,
            exponents=np.array(exponents),
            one_body=np.zeros(functions),
            pair=np.zeros((functions, functions)),
        )

    @property
    def size(self) -> str:
        """Its name in `SIZES`."""
        return next(key for key in SIZES if self.initial(self.symbols, key, "", True).shells == self.shells)

    def pair_term(self, r: float) -> float:
        """v."""
        f = float(self.two_body)
        return r / (2 * (1 + f * r)) if self.two_body_form == "pade" else -math.expm1(-f * r) / (2 * f)

    def placed_shells(self) -> list[tuple[int, int]]:
        """(atom, index into `shells`) in the order of the functions."""
        return [
            (atom, index)
            for atom, symbol in enumerate(self.symbols)
            for index, (element, _) in enumerate(self.shells)
            if element == symbol
        ]

    def per_function(self) -> tuple[Array, Array]:
        """For each function its atom and its index into `shells`."""
        placed = np.array(self.placed_shells())
        atoms, shells = np.repeat(placed, [2 * self.shells[index][1] + 1 for _, index in placed], axis=0).T
        return atoms, shells

    def pair_indices(self) -> tuple[Array, Array]:
        """Rows and columns of the free elements in the upper triangle of `pair`."""
        atoms, _ = self.per_function()
        rows, columns = np.triu_indices(len(atoms))
        free = self.four_body | (atoms[rows] == atoms[columns])
        return rows[free], columns[free]

    def vector(self) -> Array:
        """All parameters: ln F, the logarithms of the exponents, `one_body`, `pair`."""
        logs = np.log([self.two_body, *self.exponents])
        return np.concatenate([logs, self.one_body, self.pair[self.pair_indices()]])

    def with_vector(self, vector: Array) -> Self:
        logs, one_body, free = np.split(vector, np.cumsum([1 + len(self.exponents), len(self.one_body)]))
        rows, columns = self.pair_indices()
        pair = np.zeros_like(self.pair)
        pair[rows, columns] = pair[columns, rows] = free
        values = np.exp(logs)
        return replace(self, two_body=float(values[0]), exponents=values[1:], one_body=one_body, pair=pair)

    def free_vector(self) -> Array:
        """`vector` without the exponents, which no optimisation moves."""
        return np.delete(self.vector(), np.s_[1 : 1 + len(self.exponents)])

    def with_free_vector(self, vector: Array) -> Self:
        whole = np.insert(vector, 1, np.log(self.exponents))
        return replace(self.with_vector(whole), exponents=self.exponents)

    def to_record(self) -> Record:
        attributes = {
            "symbols": list(self.symbols),
            "shells": [list(shell) for shell in self.shells],
            "two_body_form": self.two_body_form,
            "four_body": self.four_body,
        }
        arrays = {
            "two_body": np.array([self.two_body]),
            "exponents": self.exponents,
            "one_body": self.one_body,
            "pair": self.pair,
        }
        arrays |= {f"trace_{name}": values for name, values in self.trace.items()}
        arrays |= {f"unfinished_{name}": values for name, values in self.unfinished.items()}
        return Record(attributes, arrays)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        attributes, arrays = record

        def named(prefix: str) -> dict[str, Array]:
            return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}

        return cls(
            symbols=tuple(attributes["symbols"]),
            shells=tuple((element, momentum) for element, momentum in attributes["shells"]),
            two_body_form=attributes["two_body_form"],
            four_body=attributes["four_body"],
            two_body=float(arrays["two_body"][0]),
            exponents=arrays["exponents"],
            one_body=arrays["one_body"],
            pair=arrays["pair"],
            trace=named("trace_"),
            unfinished=named("unfinished_"),
        )
