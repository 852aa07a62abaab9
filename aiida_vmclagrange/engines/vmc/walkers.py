"""A batch of independent walkers: their start, their warm-up and their walk."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.vmc import ecp, gaussians, moves
from aiida_vmclagrange.engines.vmc.determinant import invert
from aiida_vmclagrange.engines.vmc.local import LocalEnergy
from aiida_vmclagrange.engines.vmc.wavefunction import Wavefunction
from aiida_vmclagrange.model.record import Array

BATCH = 64
# For a bare determinant of n electrons Q averages n^2, so 1 / (1 + this) of the walk goes to nodes.
GUIDE_SCALE = 3.0
LOCAL_SWEEPS = 3
JUMP_SWEEPS = 1
TARGET_ACCEPTANCE = 0.45
_WARM_UP_WINDOW = 20
_LONGEST_WARM_UP = 50


class Snapshot(NamedTuple):
    positions: Array
    grids: Array
    weights: Array
    local: LocalEnergy


def _orbital_values(wavefunction: Wavefunction, positions: Array) -> Array:
    aos = gaussians.evaluate(wavefunction.determinant.basis, positions, 1)[:, 0]
    return wavefunction.electron_coefficients @ aos


class Walkers:
    """Owns the positions, the step size and the random stream, so it can travel between processes."""

    def __init__(self, wavefunction: Wavefunction, seed: np.random.SeedSequence, count: int = BATCH) -> None:
        self.rng = np.random.Generator(np.random.SFC64(seed))
        self.count = count
        charges = wavefunction.charges
        widths = np.where(charges > 1, 1.0, 0.9)
        self.proposal = moves.Proposal(wavefunction.nuclei, charges / charges.sum(), widths, 0.5)
        self.positions = np.stack([self._draw_electrons(wavefunction) for _ in range(count)], axis=2)

    def _cloud_points(self, groups: int, lanes: int) -> Array:
        proposal = self.proposal
        atoms = np.searchsorted(np.cumsum(proposal.shares)[:-1], self.rng.random((groups, lanes)))
        points = self.rng.standard_normal((groups, 3, lanes))
        points *= proposal.widths[atoms][:, None]
        points += proposal.nuclei[atoms].transpose(0, 2, 1)
        return points

    def _draw_electrons(self, wavefunction: Wavefunction) -> Array:
        """Pick electrons in turn by the determinant's own odds, from points in the atoms' clouds.

        That gives every fragment its share of each spin, which short moves could not repair.
        """
        tables = wavefunction.determinant
        points = self._cloud_points(1, 30 * len(wavefunction.electron_coefficients))
        aos, chosen = gaussians.evaluate(tables.basis, points, 1)[0, 0], []
        for spin, coefficients in zip(wavefunction.spins, tables.coefficients, strict=True):
            remainder = coefficients @ aos
            remainder[:, chosen] = 0
            for _ in range(spin.stop - spin.start):
                odds = (remainder**2).sum(axis=0)
                chosen.append(self.rng.choice(len(odds), p=odds / odds.sum()))
                direction = remainder[:, chosen[-1]] / np.sqrt(odds[chosen[-1]])
                remainder -= np.outer(direction, direction @ remainder)
        return np.ascontiguousarray(points[0][:, chosen].T)

    def walk(self, wavefunction: Wavefunction, steps: int, tune: bool = False) -> Iterator[Snapshot]:
        """Measure `steps` times, a few sweeps apart. Tuning the step breaks detailed balance."""
        determinant, jastrow = wavefunction.determinant, wavefunction.jastrow_tables
        work = tuple(gaussians.scratch_for(tables.basis, self.count) for tables in (determinant, jastrow))
        guide_scale = GUIDE_SCALE * float((np.diff(determinant.bounds) ** 2).sum())
        shape = len(self.positions), self.count
        values = _orbital_values(wavefunction, self.positions)
        chain = self._chain(wavefunction, values, invert(wavefunction, values))
        for _ in range(steps):
            accepted = 0
            for jump in [True] * JUMP_SWEEPS + [False] * LOCAL_SWEEPS:
                noise = self._cloud_points(*shape) if jump else self.rng.standard_normal(self.positions.shape)
                uniforms = self.rng.random(shape)
                count = moves.sweep(
                    determinant, jastrow, work, self.proposal, chain, guide_scale, jump, noise, uniforms
                )
                accepted += 0 if jump else count
            if tune:
                excess = accepted / (LOCAL_SWEEPS * np.prod(shape)) - TARGET_ACCEPTANCE
                self.proposal = self.proposal._replace(step=self.proposal.step * float(np.exp(excess)))
            positions = self.positions.copy()
            grids = ecp.random_grids(wavefunction.potentials, self.rng, self.count)
            local = LocalEnergy(wavefunction, positions, grids)
            # A fresh inverse at every measurement keeps rounding errors from building up.
            chain = self._chain(wavefunction, local.determinant.values, local.determinant.inverse, chain.chi)
            guide = np.minimum(1 + chain.nearness.sum(axis=0) / guide_scale, moves.LARGEST_GUIDE)
            yield Snapshot(positions, grids, 1 / guide, local)

    def _chain(
        self, wavefunction: Wavefunction, values: Array, inverse: Array, chi: Array | None = None
    ) -> moves.Chain:
        if chi is None:
            chi = gaussians.evaluate(wavefunction.jastrow_tables.basis, self.positions, 1)[:, 0].copy()
        row_norms = np.einsum("ikw,ikw->iw", values, values)
        shares = row_norms * np.einsum("ikw,ikw->iw", inverse, inverse)
        nearness = np.array([shares[spin].sum(axis=0) for spin in wavefunction.spins])
        return moves.Chain(self.positions, inverse.copy(), row_norms, nearness, chi)

    def warm_up(self, wavefunction: Wavefunction) -> None:
        """Tune the step and walk until the energy stops drifting, and then as long again."""
        previous = None
        for windows in range(1, _LONGEST_WARM_UP + 1):  # noqa: B007
            weights, energies = np.array(
                [
                    (s.weights, s.weights * s.local.energy)
                    for s in self.walk(wavefunction, _WARM_UP_WINDOW, True)
                ]
            ).sum(axis=0)
            mean = energies.sum() / weights.sum()
            error = np.linalg.norm(energies - mean * weights) / weights.sum()
            if previous is not None and not abs(mean - previous) > 3 * error:
                break
            previous = mean
        for _ in self.walk(wavefunction, (windows - 1) * _WARM_UP_WINDOW):
            pass
