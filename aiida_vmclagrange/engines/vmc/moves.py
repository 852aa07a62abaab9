"""Metropolis moves of one electron at a time, for a batch of walkers in step.

The walk samples `Psi^2 g`, with `g = 1 + Q / Q0` and Q the squared norm of the inverse Slater
matrices after each electron's row is normalised. Q grows as the inverse square of the distance to a
node, so the weight `1 / g` cancels the divergence of the force estimators there. This is the
reweighting of Attaccalite and Sorella with a smooth cutoff; normalising the rows keeps g from
rewarding an electron for leaving the molecule.
"""

from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.vmc.compiled import exp, kernel
from aiida_vmclagrange.engines.vmc.gaussians import Scratch, evaluate_group
from aiida_vmclagrange.engines.vmc.two_body import add_pair_sums
from aiida_vmclagrange.engines.vmc.wavefunction import NO_TWO_BODY, DeterminantTables, JastrowTables
from aiida_vmclagrange.model.record import Array

# Beyond this a matrix is so near singular that rank-one updates would lose their precision.
LARGEST_GUIDE = 1e8


class Chain(NamedTuple):
    """What the moves keep up to date. The last axis is the walker."""

    positions: Array  # (electron, 3)
    inverse: Array  # (electron, orbital)
    row_norms: Array  # (electron,), squared
    nearness: Array  # (spin,): Q
    chi: Array  # (electron, Jastrow function)


class Proposal(NamedTuple):
    """A local move is Gaussian, and shorter near a nucleus. A jump lands in a cloud around any atom."""

    nuclei: Array
    shares: Array
    widths: Array
    step: float


@kernel
def _landscape(proposal: Proposal, point: Array, jump: bool, out: Array) -> None:
    """For a jump the density of the clouds at `point`, else the width of a local move from there."""
    out.fill(0.0 if jump else 4.0)
    for atom in range(len(proposal.nuclei)):
        a, b, c = proposal.nuclei[atom, 0], proposal.nuclei[atom, 1], proposal.nuclei[atom, 2]
        height, decay = proposal.shares[atom] / proposal.widths[atom] ** 3, -0.5 / proposal.widths[atom] ** 2
        for p in range(len(out)):
            square = (point[0, p] - a) ** 2 + (point[1, p] - b) ** 2 + (point[2, p] - c) ** 2
            out[p] = (
                out[p] + height * exp(decay * square) if jump else (square if square < out[p] else out[p])
            )
    for p in range(0 if jump else len(out)):
        out[p] = proposal.step * np.sqrt(0.15 + out[p])


@kernel
def _propose(proposal: Proposal, old: Array, noise: Array, jump: bool, new: Array, odds: Array) -> None:
    """Fill `new`, and `odds` with the probability of the way back over that of the way there.

    For a jump `noise` is the place to go to, else a standard normal vector.
    """
    before = np.empty(len(odds))
    _landscape(proposal, old, jump, before)
    for axis in range(3):
        for p in range(len(odds)):
            new[axis, p] = noise[axis, p] if jump else old[axis, p] + before[p] * noise[axis, p]
    _landscape(proposal, new, jump, odds)
    for p in range(len(odds)):
        ratio = before[p] / odds[p]
        square = noise[0, p] ** 2 + noise[1, p] ** 2 + noise[2, p] ** 2
        odds[p] = ratio if jump else ratio**3 * exp(0.5 * square * (1 - ratio * ratio))


@kernel
def _update_inverse(
    chain: Chain, first: int, stop: int, i: int, orbitals: Array, trial: Array, out: Array
) -> None:
    """The rank-one update into `trial`; the determinant's ratio, row i's norm and Q into `out`."""
    inverse, count, lanes = chain.inverse, stop - first, out.shape[1]
    ratio, norm, nearness, overlap, length = out[0], out[1], out[2], out[3], out[4]
    out.fill(0.0)
    for k in range(count):
        for p in range(lanes):
            ratio[p] += orbitals[k, p] * inverse[i, k, p]
            norm[p] += orbitals[k, p] * orbitals[k, p]
    for j in range(first, stop):
        overlap.fill(-1.0 if j == i else 0.0)
        length.fill(0.0)
        for k in range(count):
            for p in range(lanes):
                overlap[p] += orbitals[k, p] * inverse[j, k, p]
        for p in range(lanes):
            overlap[p] /= ratio[p]
        for k in range(count):
            for p in range(lanes):
                value = inverse[j, k, p] - overlap[p] * inverse[i, k, p]
                trial[j, k, p] = value
                length[p] += value * value
        norms = norm if j == i else chain.row_norms[j]
        for p in range(lanes):
            nearness[p] += norms[p] * length[p]


@kernel
def _jastrow_change(
    jastrow: JastrowTables, chain: Chain, i: int, new: Array, chi: Array, totals: Array, out: Array
) -> None:
    lanes = len(out)
    movers, before = np.full(lanes, i), np.zeros(lanes)
    out.fill(0.0)
    add_pair_sums(jastrow.form, jastrow.two_body, new, chain.positions, movers, out)
    add_pair_sums(jastrow.form, jastrow.two_body, chain.positions[i], chain.positions, movers, before)
    fields = np.dot(jastrow.pair, totals)
    for p in range(lanes):
        out[p] -= before[p]
    for m in range(len(chi)):
        one_body = jastrow.one_body[m]
        for p in range(lanes):
            out[p] += (chi[m, p] - chain.chi[i, m, p]) * (one_body + fields[m, p])


@kernel
def _keep(accepted: Array, source: Array, target: Array) -> None:
    for row in range(len(source)):
        for p in range(len(accepted)):
            value, old = source[row, p], target[row, p]
            target[row, p] = value if accepted[p] else old


@kernel
def _add_rows(scale: float, source: Array, target: Array) -> None:
    for row in range(len(source)):
        for p in range(source.shape[1]):
            target[row, p] += scale * source[row, p]


@kernel
def sweep(
    determinant: DeterminantTables,
    jastrow: JastrowTables,
    work: tuple[Scratch, Scratch],
    proposal: Proposal,
    chain: Chain,
    guide_scale: float,
    jump: bool,
    noise: Array,
    uniforms: Array,
) -> int:
    """Try to move each electron once, and return the number of accepted moves."""
    lanes, functions = uniforms.shape[1], len(jastrow.one_body)
    new, odds, change, updates = np.empty((3, lanes)), np.empty(lanes), np.zeros(lanes), np.empty((5, lanes))
    aos, chi = np.empty((1, len(determinant.basis.owners), lanes)), np.empty((1, functions, lanes))
    trial, accepted, totals = (
        np.zeros(chain.inverse.shape),
        np.empty(lanes, np.int64),
        np.zeros((functions, lanes)),
    )
    for i in range(len(uniforms)):
        _add_rows(1.0, chain.chi[i], totals)
    count = 0
    for spin in range(2):
        first, stop = determinant.bounds[spin], determinant.bounds[spin + 1]
        for i in range(first, stop):
            _propose(proposal, chain.positions[i], noise[i], jump, new, odds)
            evaluate_group(determinant.basis, new, work[0], aos)
            _update_inverse(
                chain, first, stop, i, np.dot(determinant.coefficients[spin], aos[0]), trial, updates
            )
            _add_rows(-1.0, chain.chi[i], totals)
            if jastrow.form != NO_TWO_BODY:
                evaluate_group(jastrow.basis, new, work[1], chi)
                _jastrow_change(jastrow, chain, i, new, chi[0], totals, change)
            for p in range(lanes):
                other = chain.nearness[1 - spin, p]
                before = min(1 + (other + chain.nearness[spin, p]) / guide_scale, LARGEST_GUIDE)
                after = min(1 + (other + updates[2, p]) / guide_scale, LARGEST_GUIDE)
                accepted[p] = (
                    uniforms[i, p] * before < odds[p] * updates[0, p] ** 2 * exp(2 * change[p]) * after
                )
                count += accepted[p]
            _keep(accepted, new, chain.positions[i])
            _keep(accepted, chi[0], chain.chi[i])
            _keep(accepted, updates[1:2], chain.row_norms[i : i + 1])
            _keep(accepted, updates[2:3], chain.nearness[spin : spin + 1])
            for j in range(first, stop):
                _keep(accepted, trial[j], chain.inverse[j])
            _add_rows(1.0, chain.chi[i], totals)
    return count
