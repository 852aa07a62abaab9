"""Carrying a Jastrow factor to another frame of its molecule, which may have turned or traded like atoms.

The rotation is that of Kabsch, Acta Crystallogr. A 32, 922 (1976), doi:10.1107/S0567739476001873.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from ase import Atoms
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.record import Array

# In angstrom: what the root-mean-square distance must gain for a turn to be worth it.
_LEAST_GAIN = 0.05
_REFINEMENTS = 3


class Alignment(NamedTuple):
    """Centred, the new positions are nearly `old[order] @ rotation`. The rotation may be a mirror image."""

    order: Array
    rotation: Array


def shape(atoms: Atoms) -> Array:
    """All distances, sorted for each pair of elements: the same for frames that can be aligned exactly."""
    first, second = np.triu_indices(len(atoms), 1)
    distances = atoms.get_all_distances(mic=atoms.pbc.any())[first, second]
    elements = np.sort([atoms.numbers[first], atoms.numbers[second]], axis=0)
    return distances[np.lexsort((distances, *elements))]


def _rotation(old: Array, new: Array, mirror: bool = False) -> Array:
    """Kabsch's solution, or with `mirror` its image in the plane that the points lie closest to."""
    left, _, right = np.linalg.svd((old - old.mean(axis=0)).T @ (new - new.mean(axis=0)))
    return left * (1, 1, -1 if mirror else 1) @ right


def align(old: Atoms, new: Atoms) -> Alignment | None:
    """None if the frames are best compared as they are, as those of a crystal always are."""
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
    """The solid harmonics of l = 0, 1 and 2 at the points, in TREXIO's order."""
    x, y, z = points.T
    d = [z * z - (x * x + y * y) / 2, *(3**0.5 * term for term in (x * z, y * z, (x * x - y * y) / 2, x * y))]
    return [np.ones((len(points), 1)), np.column_stack([z, x, y]), np.column_stack(d)]


def carried(jastrow: Jastrow, alignment: Alignment) -> Jastrow:
    """The same function of the electrons, seen from the new frame."""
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
