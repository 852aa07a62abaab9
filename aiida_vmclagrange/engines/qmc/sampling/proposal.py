"""This module says where the Metropolis walk offers to put an electron."""

from typing import NamedTuple

from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.qmc.simd.algebra import dot, plus, times, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector, exp_minus, if_less, sqrt
from aiida_vmclagrange.model.record import Array

# A squared length that falls below this share of itself has changed by more than rounding.
_SHORTER = 1 - 1e-6


class Proposal(NamedTuple):
    """A `Proposal` holds the parameters of the two kinds of move.

    A local move is Gaussian, and shorter near a nucleus. A jump lands in a Gaussian cloud around any atom.

    Attributes:
        nuclei: The positions of the nuclei (atom, 3), in bohr.
        shares: The probability that a jump goes to each atom.
        widths: The standard deviation of each atom's cloud, in bohr.
        step: The factor on the width of a local move, which is tuned.
        jumps: How many of an electron's attempts in a sweep are jumps. They come first.
    """

    nuclei: Array
    shares: Array
    widths: Array
    step: float
    jumps: int


@inlined
def _local_width(boundary: Boundary, proposal: Proposal, point: Vector) -> Lanes:
    nearest = 4.0
    for atom in range(len(proposal.nuclei)):
        x = boundary.displacement(point, vector(proposal.nuclei, atom))
        nearest = if_less(dot(x, x), nearest, dot(x, x), nearest)
    return proposal.step * sqrt(0.15 + nearest)


@inlined
def _cloud_density(boundary: Boundary, proposal: Proposal, point: Vector) -> Lanes:
    density = 0.0
    for atom in range(len(proposal.nuclei)):
        x, sharpness = boundary.displacement(point, vector(proposal.nuclei, atom)), 1 / proposal.widths[atom]
        density += proposal.shares[atom] * sharpness**3 * exp_minus(0.5 * sharpness**2 * dot(x, x))
    return density


@routine
def propose(
    boundary: Boundary, proposal: Proposal, old: Vector, noise: Vector, choice: Lanes, jump: bool
) -> tuple[Vector, Lanes]:
    """Return a new point for the electron at `old`, and the odds of that proposal.

    The odds are the probability of the way back over that of the way there. `noise` is three normal numbers.
    If the move is a `jump`, the uniform number `choice` picks its atom.
    """
    if jump:
        new, width, passed = old, 0.0, 0.0
        for atom in range(len(proposal.nuclei)):
            x, y, z = plus(vector(proposal.nuclei, atom), proposal.widths[atom], noise)
            new = (
                if_less(choice, passed, new[0], x),
                if_less(choice, passed, new[1], y),
                if_less(choice, passed, new[2], z),
            )
            width = if_less(choice, passed, width, proposal.widths[atom])
            passed += proposal.shares[atom]
        odds = _cloud_density(boundary, proposal, old) / _cloud_density(boundary, proposal, new)
        # The density knows only an atom's nearest image, so a jump that lands nearer to another fails.
        leap = times(width, noise)
        nearest = boundary.displacement(leap, (0.0, 0.0, 0.0))
        return new, if_less(dot(nearest, nearest), _SHORTER * dot(leap, leap), 0.0, odds)
    width = _local_width(boundary, proposal, old)
    new = plus(old, width, noise)
    ratio = width / _local_width(boundary, proposal, new)
    return new, ratio * ratio * ratio * exp_minus(0.5 * dot(noise, noise) * (ratio * ratio - 1))
