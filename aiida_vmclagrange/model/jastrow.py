"""This module defines the Jastrow factor `exp(J)` and its parameters, in atomic units.

The form `paper` is that of Casula, Attaccalite and Sorella, J. Chem. Phys. 121, 7110 (2004),
doi:10.1063/1.1794632:

    J = sum_{i<j} v(r_ij) + sum_i one_body . chi(r_i) + sum_{i<j} chi(r_i) . pair . chi(r_j)

The two-body term is `v = r / (2 (1 + F r))` (Pade) or `(1 - exp(-F r)) / (2 F)`, for either spin. The
functions chi are the unnormalised Gaussians `S_lm exp(-a r^2)`. They are ordered atom by atom, shell by
shell, and in TREXIO's order of m. The other two sums are the *atomic terms*, since each atom has its own
coefficients in them.

The form `dtn` has the terms of `shared_terms.py` in place of v. It has atomic terms only if it has four-body
terms.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from aiida_vmclagrange.model.record import Array, Record
from aiida_vmclagrange.model.shared_terms import DECAY, SharedTerms, Shells, elements_of

FORMS = ("dtn", "paper")
TWO_BODY_FORMS = ("pade", "exponential")

# Each size gives the numbers of s, p and d shells on H and He, and then those on any heavier element.
SIZES = {
    "small": ((3,), (3, 1)),
    "medium": ((3, 1), (4, 2, 1)),
    "large": ((4, 2, 1), (5, 3, 2)),
}
# A record stores these fields of `Jastrow` as they are, under their own names.
_ARRAYS = "exponents", "one_body", "pair"


def _starting_exponents(momentum: int, count: int) -> Array:
    """Return an even-tempered series of exponents around the size of a valence shell."""
    centre, ratio = (0.45, 3.5) if momentum == 0 else (0.5, 3.0)
    return centre * ratio ** (np.arange(count) - (count - 1) / 2)


def _shells_of(elements: list[str], size: str) -> tuple[Shells, Array]:
    """Return the shells of these `elements` at this `size`, and their exponents."""
    series = [
        (element, momentum, count)
        for element in elements
        for momentum, count in enumerate(SIZES[size][element not in ("H", "He")])
    ]
    shells = tuple((element, momentum) for element, momentum, count in series for _ in range(count))
    return shells, np.concatenate([_starting_exponents(*own[1:]) for own in series])


@dataclass(frozen=True)
class Jastrow:
    """A `Jastrow` holds the form and the parameters of a Jastrow factor, as this module defines it.

    Attributes:
        symbols: The element of each atom.
        shells: The element and the angular momentum of each shell. All atoms of an element share its shells.
        two_body_form: The form of v, which is one of `TWO_BODY_FORMS`. That of `dtn` is exponential.
        four_body: Whether `pair` couples functions on different atoms.
        two_body: The parameter F, in 1/bohr. Only the form `paper` optimises it.
        exponents: The exponent of each of `shells`, in 1/bohr^2.
        one_body: The coefficients (function,) of the one-body term. It is empty without atomic terms.
        pair: The symmetric matrix (function, function) of the three-body and four-body terms.
        trace: Arrays (iteration,) from the optimisation that led here. They include `energy`, `energy_error`
            and `devmax`, which is the largest component of the gradient in units of its error bar.
        unfinished: The sums so far of the iteration in which a checkpoint was written. It is empty otherwise.
        shared: The terms of the form `dtn`, or None in the form `paper`.
        curvature: The energy's second derivatives by `free_vector()` for one electron, in the system that the
            factor was optimised for. Only a factor without atomic terms keeps them, to start other systems.
    """

    symbols: tuple[str, ...]
    shells: Shells
    two_body_form: str
    four_body: bool
    two_body: float
    exponents: Array
    one_body: Array
    pair: Array
    trace: dict[str, Array] = field(default_factory=dict)
    unfinished: dict[str, Array] = field(default_factory=dict)
    shared: SharedTerms | None = None
    curvature: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def initial(cls, symbols: tuple[str, ...], size: str, two_body_form: str, four_body: bool) -> Self:
        """Return the start of an optimisation in the form `paper`, v alone. `size` is a key of `SIZES`."""
        shells, exponents = _shells_of(list(dict.fromkeys(symbols)), size)
        bare = cls(symbols, shells, two_body_form, four_body, 1.0, exponents, np.zeros(0), np.zeros((0, 0)))
        return bare._with_atomic_terms()

    @classmethod
    def initial_dtn(cls, symbols: tuple[str, ...], size: str, four_body: bool) -> Self:
        """Return the start of an optimisation in the form `dtn`, the cusps alone. It has no plane waves."""
        shells, exponents = _shells_of(list(dict.fromkeys(symbols)), size)
        atomic, shared = (np.zeros(0), np.zeros((0, 0))), SharedTerms.zero(shells)
        start = cls(symbols, shells, "exponential", False, DECAY, exponents, *atomic, shared=shared)
        return start.with_four_body_terms() if four_body else start

    def _with_atomic_terms(self) -> Self:
        functions = len(self.per_function()[0])
        return replace(self, one_body=np.zeros(functions), pair=np.zeros((functions, functions)))

    def with_four_body_terms(self) -> Self:
        """Return the same function with room for four-body terms, and without its optimisation's trace."""
        return replace(self._with_atomic_terms() if self.is_transferable else self, four_body=True, trace={})

    @property
    def form(self) -> str:
        """The name in `FORMS` of this factor's form."""
        return "paper" if self.shared is None else "dtn"

    @property
    def size(self) -> str:
        """The key in `SIZES` that gives these shells."""
        return next(key for key in SIZES if _shells_of(elements_of(self.shells), key)[0] == self.shells)

    @property
    def is_transferable(self) -> bool:
        """Whether the factor has no atomic terms, and so fits any atoms of its elements."""
        return not len(self.one_body)

    def fits(self, symbols: tuple[str, ...]) -> bool:
        """Return whether an optimisation for these atoms can start from this factor."""
        return set(symbols) == set(self.symbols) if self.is_transferable else symbols == self.symbols

    def placed_on(self, symbols: tuple[str, ...], is_periodic: bool) -> Self:
        """Return the factor for the atoms of a crystal or a molecule, which it must fit."""
        assert self.fits(symbols)
        return replace(self, symbols=symbols, shared=self.shared and self.shared.for_boundary(is_periodic))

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
        rows, columns = np.triu_indices(len(self.one_body))
        free = self.four_body | (atoms[rows] == atoms[columns])
        return rows[free], columns[free]

    def shared_vector(self) -> Array:
        """Return the optimised parameters that belong to no atom: ln F, or those of `shared`.

        Atomic terms include `electron_nucleus` and `on_site`, which then keep their values.
        """
        if self.shared is None:
            return np.log([self.two_body])
        fixed = 0 if self.is_transferable else len(self.shared.electron_nucleus) + len(self.shared.on_site)
        return self.shared.vector()[: -fixed or None]

    def free_vector(self) -> Array:
        """Return the optimised parameters: `shared_vector()`, `one_body` and the free part of `pair`."""
        return np.concatenate([self.shared_vector(), self.one_body, self.pair[self.pair_indices()]])

    def with_free_vector(self, vector: Array) -> Self:
        """Return a copy with its optimised parameters replaced, given in the order of `free_vector()`."""
        shared, one_body, free = np.split(vector, np.cumsum([len(self.shared_vector()), len(self.one_body)]))
        rows, columns = self.pair_indices()
        pair = np.zeros_like(self.pair)
        pair[rows, columns] = pair[columns, rows] = free
        if self.shared is None:
            return replace(self, two_body=float(np.exp(shared[0])), one_body=one_body, pair=pair)
        return replace(self, shared=self.shared.with_vector(shared), one_body=one_body, pair=pair)

    @property
    def parameter_count(self) -> int:
        """The number of parameters. For the form `paper` it includes the exponents, as the paper counts."""
        return len(self.free_vector()) + (len(self.exponents) if self.shared is None else 0)

    def to_record(self) -> Record:
        attributes = {
            "symbols": list(self.symbols),
            "shells": [list(shell) for shell in self.shells],
            "two_body_form": self.two_body_form,
            "four_body": self.four_body,
        }
        arrays = {"two_body": np.array([self.two_body])} | {name: getattr(self, name) for name in _ARRAYS}
        arrays |= {f"trace_{name}": values for name, values in self.trace.items()}
        arrays |= {f"unfinished_{name}": values for name, values in self.unfinished.items()}
        if self.shared is not None:
            attributes["form"] = self.form
            arrays |= {f"shared_{name}": values for name, values in vars(self.shared).items()}
        if self.is_transferable and self.curvature.size:
            arrays["curvature"] = self.curvature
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
            **{name: arrays[name] for name in _ARRAYS},
            trace=named("trace_"),
            unfinished=named("unfinished_"),
            shared=SharedTerms(**named("shared_")) if "form" in attributes else None,
            curvature=arrays.get("curvature", np.zeros((0, 0))),
        )
