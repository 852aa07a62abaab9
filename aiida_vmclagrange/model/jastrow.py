"""This module defines the Jastrow factor `exp(J)` and its parameters, in atomic units.

    J = sum_{i<j} v(r_ij) + sum_i one_body . chi(r_i) + sum_{i<j} chi(r_i) . pair . chi(r_j)

The two-body term is `v = r / (2 (1 + F r))` (Pade) or `(1 - exp(-F r)) / (2 F)`, for either spin. The
functions chi are the unnormalised Gaussians `S_lm exp(-a r^2)`. They are ordered atom by atom, shell by
shell, and in TREXIO's order of m.

The form is that of Casula, Attaccalite and Sorella, J. Chem. Phys. 121, 7110 (2004), doi:10.1063/1.1794632.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from aiida_vmclagrange.model.record import Array, Record

TWO_BODY_FORMS = ("pade", "exponential")

# Each size gives the numbers of s, p and d shells on H and He, and then those on any heavier element.
SIZES = {
    "small": ((3,), (3, 1)),
    "medium": ((3, 1), (4, 2, 1)),
    "large": ((4, 2, 1), (5, 3, 2)),
}


def _starting_exponents(momentum: int, count: int) -> Array:
    """Return an even-tempered series of exponents around the size of a valence shell."""
    centre, ratio = (0.45, 3.5) if momentum == 0 else (0.5, 3.0)
    return centre * ratio ** (np.arange(count) - (count - 1) / 2)


@dataclass(frozen=True)
class Jastrow:
    """A `Jastrow` holds the form and the parameters of a Jastrow factor, as this module defines it.

    Attributes:
        symbols: The element of each atom.
        shells: The element and the angular momentum of each shell. All atoms of an element share its shells.
        two_body_form: The form of v, which is one of `TWO_BODY_FORMS`.
        four_body: Whether `pair` couples functions on different atoms.
        two_body: The parameter F of v, in 1/bohr.
        exponents: The exponent of each of `shells`, in 1/bohr^2.
        one_body: The coefficients (function,) of the one-body term.
        pair: The symmetric matrix (function, function) of the three-body and four-body terms.
        trace: Arrays (iteration,) from the optimisation that led here. They include `energy`, `energy_error`
            and `devmax`, which is the largest component of the gradient in units of its error bar.
        unfinished: The sums so far of the iteration in which a checkpoint was written. It is empty otherwise.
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
        """Return the start of an optimisation, the cusp term v alone. `size` is a key of `SIZES`."""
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
        """The key in `SIZES` that gives these shells."""
        return next(key for key in SIZES if self.initial(self.symbols, key, "", True).shells == self.shells)

    def pair_term(self, r: float) -> float:
        """Return the two-body term v for two electrons that are `r` bohr apart."""
        f = float(self.two_body)
        return r / (2 * (1 + f * r)) if self.two_body_form == "pade" else -math.expm1(-f * r) / (2 * f)

    def placed_shells(self) -> list[tuple[int, int]]:
        """Return (atom, index into `shells`) for every shell on every atom, in the order of the chi."""
        return [
            (atom, index)
            for atom, symbol in enumerate(self.symbols)
            for index, (element, _) in enumerate(self.shells)
            if element == symbol
        ]

    def per_function(self) -> tuple[Array, Array]:
        """Return two arrays (function,): the atom of each function chi, and its index into `shells`."""
        placed = np.array(self.placed_shells())
        atoms, shells = np.repeat(placed, [2 * self.shells[index][1] + 1 for _, index in placed], axis=0).T
        return atoms, shells

    def pair_indices(self) -> tuple[Array, Array]:
        """Return the rows and the columns of the free elements in the upper triangle of `pair`."""
        atoms, _ = self.per_function()
        rows, columns = np.triu_indices(len(atoms))
        free = self.four_body | (atoms[rows] == atoms[columns])
        return rows[free], columns[free]

    def vector(self) -> Array:
        """Return all the parameters: ln F, ln `exponents`, `one_body` and the free part of `pair`."""
        logs = np.log([self.two_body, *self.exponents])
        return np.concatenate([logs, self.one_body, self.pair[self.pair_indices()]])

    def with_vector(self, vector: Array) -> Self:
        """Return a copy with all its parameters replaced, which are given in the order of `vector()`."""
        logs, one_body, free = np.split(vector, np.cumsum([1 + len(self.exponents), len(self.one_body)]))
        rows, columns = self.pair_indices()
        pair = np.zeros_like(self.pair)
        pair[rows, columns] = pair[columns, rows] = free
        values = np.exp(logs)
        return replace(self, two_body=float(values[0]), exponents=values[1:], one_body=one_body, pair=pair)

    def free_vector(self) -> Array:
        """Return the parameters that are optimised, which are those of `vector()` without the exponents."""
        return np.delete(self.vector(), np.s_[1 : 1 + len(self.exponents)])

    def with_free_vector(self, vector: Array) -> Self:
        """Return a copy with its optimised parameters replaced, given in the order of `free_vector()`."""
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
