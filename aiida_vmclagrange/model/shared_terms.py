"""This module defines the terms of the Jastrow factor that all atoms of an element share, in atomic units.

They are the four kinds of Drummond, Towler and Needs (DTN), Phys. Rev. B 70, 235119 (2004),
doi:10.1103/PhysRevB.70.235119. With `t = exp(-F r_ij)`, and s the relative spin of a pair (like or unlike):

    electron-electron           sum_{i<j} [-cusp_s t^2 / (2 F) + sum_n a_sn b_n(t)]
    electron-nucleus            sum_i sum_I [sum_a c_a chi_Ia(r_i) + sum_k e_k exp(-2^k A r_iI^2)]
    electron-electron-nucleus   sum_{i<j} sum_I sum_kn g_ksn b_n(t) [p_k(r_iI) + p_k(r_jI)]
                                + sum_{i<j} sum_I sum_ab d_sab sum_m chi_Iam(r_i) chi_Ibm(r_j)
    plane waves                 sum_{i<j} sum_G sum_k w_k h_k(q) cos(G . r_ij) / L

The electron-nucleus term has the s shells a, and three *core* Gaussians with k = 1, 2, 3, where A is the
exponent of the element's tightest s shell. Those mend the orbitals where a basis does not suit the ECP.

The shapes `b_n = (n + 1)^2 (t^n / n - t^(n+1) / (n + 1))` have no slope at r = 0, so they keep the cusps.
The profiles are `p_k = (1 - r^2 / NUCLEAR_RANGE^2)^(4^k)` for k = 1, 2, 3, and zero beyond that range. The
*on-site* coefficients d couple two shells of equal angular momentum on one atom, in a way that no rotation
changes.

L is the cube root of the cell's volume, and `q = |G| L / (2 pi)`. Each pair of G and -G counts once. The
plane waves scale as a 1/r tail does when a cell cuts it off, so their coefficients suit a cell of any size.

A stored factor means what this module says, so none of its constants may change.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from numpy.polynomial import Polynomial

from aiida_vmclagrange.model.record import Array

# The value of F, in 1/bohr.
DECAY = 0.4
NUCLEAR_RANGE = 4.5
PROFILES = 3
CORE_FACTORS = 2, 4, 8
# These are the slopes at r = 0 for like and for unlike spins: Kato, Commun. Pure Appl. Math. 10, 151 (1957).
CUSPS = 0.25, 0.5
# The electron-electron term has the shapes b_n of these n, and the term with a nucleus the short-ranged ones.
PAIR_ORDERS, THREE_BODY_ORDERS = (1, 2, 3, 4, 5), (3, 4, 5)
# The plane waves end at this q, and `h_k = q^(2 k) (1 - q^2 / WAVE_CUTOFF^2)^3` has these k.
WAVE_CUTOFF, WAVE_ORDERS = 2.3, (-1, 0, 1)

# A shell is an element and an angular momentum.
Shells = tuple[tuple[str, int], ...]


def pair_shape(order: int) -> Polynomial:
    """Return the shape b_n of this `order` n, as a polynomial in t."""
    return (order + 1) ** 2 * Polynomial([0] * order + [1 / order, -1 / (order + 1)])


def wave_shapes(squares: Array) -> tuple[Array, Array]:
    """Return h_k and its derivative by `ln q^2`, each as (k, wave), at the `squares` (wave,) of q."""
    orders, rest = np.array(WAVE_ORDERS)[:, None], 1 - squares / WAVE_CUTOFF**2
    return squares**orders * rest**3, squares**orders * rest**2 * (orders * rest - 3 * (1 - rest))


def elements_of(shells: Shells) -> list[str]:
    """Return the elements that have these `shells`, in their order."""
    return list(dict.fromkeys(element for element, _ in shells))


def s_shells(shells: Shells) -> list[int]:
    """Return the indices of the shells that the electron-nucleus term has."""
    return [index for index, (_, momentum) in enumerate(shells) if not momentum]


def core_exponents(shells: Shells, exponents: Array) -> Array:
    """Return the exponents (element, k) of the core Gaussians, given the `exponents` of the `shells`."""
    tightest = [exponents[[own == (element, 0) for own in shells]].max() for element in elements_of(shells)]
    return np.outer(tightest, CORE_FACTORS)


def shell_pairs(shells: Shells) -> list[tuple[int, int]]:
    """Return the indices of the pairs of shells that the on-site term couples."""
    pairs = combinations_with_replacement(range(len(shells)), 2)
    return [(first, second) for first, second in pairs if shells[first] == shells[second]]


@dataclass(frozen=True)
class SharedTerms:
    """`SharedTerms` holds the coefficients of this module's terms. A spin axis is [like, unlike].

    Attributes:
        electron_electron: The coefficients a, as (spin, n).
        three_body: The coefficients g, as (element, k, spin, n).
        on_site_unlike: What unlike spins add to `on_site`, for each of `shell_pairs`.
        plane_waves: The coefficients w. A molecule has none.
        core: The coefficients e, as (element, k).
        electron_nucleus: The coefficients c, for each of `s_shells`.
        on_site: The coefficients d of like spins, for each of `shell_pairs`.
    """

    electron_electron: Array
    three_body: Array
    on_site_unlike: Array
    plane_waves: Array
    core: Array
    electron_nucleus: Array
    on_site: Array

    @classmethod
    def zero(cls, shells: Shells) -> Self:
        """Return the terms of a molecule with these `shells` that have nothing but the cusps."""
        pairs, elements = len(shell_pairs(shells)), len(elements_of(shells))
        return cls(
            electron_electron=np.zeros((2, len(PAIR_ORDERS))),
            three_body=np.zeros((elements, PROFILES, 2, len(THREE_BODY_ORDERS))),
            on_site_unlike=np.zeros(pairs),
            plane_waves=np.zeros(0),
            core=np.zeros((elements, len(CORE_FACTORS))),
            electron_nucleus=np.zeros(len(s_shells(shells))),
            on_site=np.zeros(pairs),
        )

    def for_boundary(self, is_periodic: bool) -> Self:
        """Return the terms with plane waves for a crystal, or without them for a molecule."""
        count = is_periodic * len(WAVE_ORDERS)
        return self if len(self.plane_waves) == count else replace(self, plane_waves=np.zeros(count))

    def vector(self) -> Array:
        """Return all coefficients, in the order of the attributes."""
        return np.concatenate([values.ravel() for values in vars(self).values()])

    def with_vector(self, vector: Array) -> Self:
        """Return a copy in which `vector` replaces as many of the first coefficients as it has."""
        whole, shapes = self.vector(), [values.shape for values in vars(self).values()]
        whole[: len(vector)] = vector
        parts = np.split(whole, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        return type(self)(*map(np.reshape, parts, shapes))
