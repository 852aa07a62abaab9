"""This module transfers a Jastrow factor to another frame of its molecule.

The new frame may be rotated or mirrored, and atoms of one element may have traded places. The rotation is
that of Kabsch, Acta Crystallogr. A 32, 922 (1976), doi:10.1107/S0567739476001873.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from ase import Atoms
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.record import Array

# An alignment is used only if it lowers the root-mean-square distance by this much, in angstrom.
_LEAST_GAIN = 0.05
_REFINEMENTS = 3
# An atom with no neighbour within this distance, in angstrom, counts as alone.
_FARTHEST_NEIGHBOUR = 5.0


class Alignment(NamedTuple):
    """An `Alignment` maps an old frame onto a new one.

    Relative to their centres, the new positions are nearly `old[order] @ rotation`.

    Attributes:
        order: For each new atom, the index of the old atom whose place it takes.
        rotation: An orthogonal matrix (3, 3), which may include a reflection.
    """

    order: Array
    rotation: Array


def sorted_distances(atoms: Atoms) -> Array:
    """Return all interatomic distances in angstrom, sorted within each pair of elements.

    They are the same for two frames that can be aligned exactly.
    """
    first, second = np.triu_indices(len(atoms), 1)
    distances = atoms.get_all_distances(mic=atoms.pbc.any())[first, second]
    elements = np.sort([atoms.numbers[first], atoms.numbers[second]], axis=0)
    return distances[np.lexsort((distances, *elements))]


def surroundings(atoms: Atoms) -> Array:
    """Return for each element its share of the atoms, and their mean distance to the nearest neighbour.

    The distances are in angstrom. Frames of the same elements can be compared by these numbers however many
    atoms they have, and a supercell has those of its cell.
    """
    distances = atoms.get_all_distances(mic=atoms.pbc.any())
    own_image = atoms.cell.minkowski_reduce()[0].lengths().min() if atoms.pbc.any() else np.inf
    np.fill_diagonal(distances, min(own_image, _FARTHEST_NEIGHBOUR))
    nearest, elements = distances.min(axis=1), atoms.numbers == np.unique(atoms.numbers)[:, None]
    return np.array([(own.mean(), nearest[own].mean()) for own in elements]).ravel()


def _rotation(old: Array, new: Array, mirror: bool = False) -> Array:
    """Return Kabsch's orthogonal matrix. `mirror` adds a reflection in the points' best-fitting plane."""
    left, _, right = np.linalg.svd((old - old.mean(axis=0)).T @ (new - new.mean(axis=0)))
    return left * (1, 1, -1 if mirror else 1) @ right


def align(old: Atoms, new: Atoms) -> Alignment | None:
    """Return the alignment of `old` onto `new`, or None if that gains little or the frames are periodic."""
    if new.pbc.any():
        return None
    source, target = (atoms.positions - atoms.positions.mean(axis=0) for atoms in (old, new))
    unlike = 1e6 * (new.numbers[:, None] != old.numbers)

    def distance(alignment: Alignment) -> float:
        return float(np.linalg.norm(source[alignment.order] @ alignment.rotation - target)) / len(new) ** 0.5

    def refined(rotation: Array) -> Alignment:
        for _ in range(_REFINEMENTS):
            order = linear_sum_assignment(cdist(target, source @ rotation, "sqeuclidean") + unlike)[1]
            rotation = _rotation(source[order], target)
        return Alignment(order, rotation)

    # Hydrogen atoms trade places, so the skeleton gives the better first guess.
    anchors = [mask for mask in (new.numbers > 1, new.numbers > 0) if mask.any()]
    guesses = [_rotation(source[mask], target[mask], mirror) for mask in anchors for mirror in (False, True)]
    best = min(map(refined, guesses), key=distance)
    identity = Alignment(np.arange(len(new)), np.eye(3))
    return best if distance(best) < distance(identity) - _LEAST_GAIN else None


def _harmonics(points: Array) -> list[Array]:
    """Return the solid harmonics of l = 0, 1 and 2 at the points, each as (point, m) in TREXIO's order."""
    x, y, z = points.T
    d = [z * z - (x * x + y * y) / 2, *(3**0.5 * term for term in (x * z, y * z, (x * x - y * y) / 2, x * y))]
    return [np.ones((len(points), 1)), np.column_stack([z, x, y]), np.column_stack(d)]


def aligned_jastrow(jastrow: Jastrow, alignment: Alignment) -> Jastrow:
    """Return the Jastrow factor rotated and permuted into the new frame, without its optimisation's trace."""
    if jastrow.is_transferable:
        return replace(jastrow, trace={})
    points = np.random.default_rng(0).normal(size=(12, 3))
    pairs = zip(_harmonics(points @ alignment.rotation), _harmonics(points), strict=True)
    mixing = [np.linalg.lstsq(turned, plain, rcond=None)[0] for turned, plain in pairs]
    atoms, shells = jastrow.per_function()
    change = np.zeros_like(jastrow.pair)
    for atom, shell in jastrow.placed_shells():
        rows, columns = ((atoms == owner) & (shells == shell) for owner in (atom, alignment.order[atom]))
        change[np.ix_(rows, columns)] = mixing[jastrow.shells[shell][1]]
    one_body, pair = change @ jastrow.one_body, change @ jastrow.pair @ change.T
    return replace(jastrow, one_body=one_body, pair=pair, trace={})
