"""This module is a slow, plain twin of the sampler's kernels, on PySCF's basis functions."""

import itertools
from dataclasses import replace

import numpy as np
from scipy.special import eval_legendre
from scipy.stats import norm

from aiida_vmclagrange.model.basis import Shell
from aiida_vmclagrange.model.integrals import ao_order, to_mole


class PlainWavefunction:
    def __init__(self, orbitals, jastrow):
        self.orbitals, self.jastrow, self.system = orbitals, jastrow, orbitals.system
        self.aos = self._functions(self.system)
        if jastrow:
            placed = jastrow.placed_shells()
            shells = tuple(Shell(jastrow.shells[i][1], (jastrow.exponents[i],), (1.0,)) for _, i in placed)
            self.normalised = self._functions(
                replace(self.system, shells=shells, shell_atoms=[a for a, _ in placed])
            )
            self.norms = np.repeat([s.radial_coefficients()[0] for s in shells], [s.size for s in shells])

    @staticmethod
    def _functions(system):
        mole, order = to_mole(system), ao_order(system)
        return lambda r: mole.eval_gto("GTOval_sph", r.reshape(-1, 3))[:, order].reshape(*r.shape[:-1], -1)

    def sign_and_log(self, electrons):
        """Return the sign of Psi and `ln |Psi|` at `electrons` (..., electron, 3)."""
        aos, up = self.aos(electrons), self.orbitals.electrons[0]
        first = np.linalg.slogdet(aos[..., :up, :] @ self.orbitals.occupied[0])
        second = np.linalg.slogdet(aos[..., up:, :] @ self.orbitals.occupied[-1])
        return first[0] * second[0], first[1] + second[1] + self._exponent(electrons)

    def inverse_norm(self, electrons):
        """Return the squared norm of the inverse Slater matrices, with each electron's row normalised."""
        aos, up = self.aos(electrons), self.orbitals.electrons[0]
        matrices = aos[:up] @ self.orbitals.occupied[0], aos[up:] @ self.orbitals.occupied[-1]
        return sum((np.linalg.inv(m / np.linalg.norm(m, axis=1)[:, None]) ** 2).sum() for m in matrices)

    def _exponent(self, electrons):
        if not self.jastrow:
            return 0.0
        chi, f = self.normalised(electrons) / self.norms, self.jastrow.two_body
        i, j = np.triu_indices(electrons.shape[-2], 1)
        r = np.linalg.norm(electrons[..., i, :] - electrons[..., j, :], axis=-1)
        coupled = 0.0
        if len(self.jastrow.one_body):
            coupled = (chi @ self.jastrow.pair @ chi.swapaxes(-1, -2))[..., i, j].sum(axis=-1)
            coupled += (chi @ self.jastrow.one_body).sum(axis=-1)
        if self.jastrow.shared:
            return coupled + self._shared_terms(electrons, chi, i, j, r)
        v = r / (2 + 2 * f * r) if self.jastrow.two_body_form == "pade" else (1 - np.exp(-f * r)) / (2 * f)
        return coupled + (v - 1 / (2 * f)).sum(axis=-1)

    def _shared_terms(self, electrons, chi, i, j, r):
        """Return the terms of `model/shared_terms.py` in a molecule, with its constants written out."""
        jastrow, shared, up = self.jastrow, self.jastrow.shared, self.orbitals.electrons[0]
        unlike, t = ((i < up) != (j < up)).astype(int), np.exp(-0.4 * r)
        shapes = np.stack([(n + 1) ** 2 * (t**n / n - t ** (n + 1) / (n + 1)) for n in range(1, 6)], axis=-1)
        pairs = -(1 + unlike) / 4 * t**2 / 0.8 + (shapes * shared.electron_electron[unlike]).sum(axis=-1)
        elements = list(dict.fromkeys(element for element, _ in jastrow.shells))
        core = 0.0
        for symbol, nucleus in zip(jastrow.symbols, self.system.positions, strict=True):
            squares = ((electrons - nucleus) ** 2).sum(axis=-1)
            tightest = max(
                a for a, own in zip(jastrow.exponents, jastrow.shells, strict=True) if own == (symbol, 0)
            )
            for factor, e in zip((2, 4, 8), shared.core[elements.index(symbol)], strict=True):
                core += e * np.exp(-factor * tightest * squares).sum(axis=-1)
            z = np.maximum(1 - squares / 4.5**2, 0)
            for power, g in zip((4, 16, 64), shared.three_body[elements.index(symbol)], strict=True):
                pairs += (z[..., i] ** power + z[..., j] ** power) * (shapes[..., 2:] * g[unlike]).sum(
                    axis=-1
                )
        own = [chi[..., jastrow.per_function()[1] == shell] for shell in range(len(jastrow.shells))]
        coupled = [
            (a, b) for a, b in np.ndindex(len(own), len(own)) if jastrow.shells[a] == jastrow.shells[b]
        ]
        upper = [pair for pair in coupled if pair[0] <= pair[1]]
        for a, b in coupled:
            index = upper.index((min(a, b), max(a, b)))
            d = shared.on_site[index] + unlike * shared.on_site_unlike[index]
            pairs += d * (own[a][..., i, :] * own[b][..., j, :]).sum(axis=-1)
        spherical = [values for values, shell in zip(own, jastrow.shells, strict=True) if not shell[1]]
        singles = (
            c * values.sum(axis=(-1, -2))
            for c, values in zip(shared.electron_nucleus, spherical, strict=True)
        )
        return pairs.sum(axis=-1) + sum(singles) + core

    def local_energy(self, electrons, grid, step=2e-4):
        sign, log = self.sign_and_log(electrons)

        def ratio(i, point):
            moved = electrons.copy()
            moved[i] = point
            moved_sign, moved_log = self.sign_and_log(moved)
            return sign * moved_sign * np.exp(moved_log - log)

        def potential(terms, r):
            return sum(c * r**power * np.exp(-a * r**2) for c, power, a in terms)

        charges = [
            *zip(self.system.charges, self.system.positions, strict=True),
            *((-1, r) for r in electrons),
        ]
        energy = sum(p * q / np.linalg.norm(a - b) for (p, a), (q, b) in itertools.combinations(charges, 2))
        for i, electron in enumerate(electrons):
            for shift in step * np.eye(3):
                energy -= (ratio(i, electron + shift) + ratio(i, electron - shift) - 2) / (2 * step**2)
            for nucleus, ecp in zip(self.system.positions, self.system.ecps, strict=True):
                r = np.linalg.norm(electron - nucleus)
                energy += potential(ecp.local, r)
                for momentum, terms in enumerate(ecp.channels):
                    angular = (2 * momentum + 1) * eval_legendre(momentum, grid @ (electron - nucleus) / r)
                    energy += potential(terms, r) * np.mean(
                        angular * [ratio(i, nucleus + r * u) for u in grid]
                    )
        return energy


def guiding_factor(wavefunction, scale, electrons):
    return 1 + wavefunction.inverse_norm(electrons) / scale


def sweep(wavefunction, proposal, guiding_scale, electrons, normals, uniforms):
    """Return the electrons after Metropolis-Hastings moves of each in turn, with all computed afresh."""

    def density(points):
        square = np.exp(2 * wavefunction.sign_and_log(points)[1])
        return square * guiding_factor(wavefunction, guiding_scale, points)

    def width(point):
        return proposal.step * np.sqrt(0.15 + min(4, *((proposal.nuclei - point) ** 2).sum(axis=1)))

    def chance(jump, start, end):
        if jump:
            return proposal.shares @ norm.pdf(end, proposal.nuclei, proposal.widths[:, None]).prod(axis=1)
        return norm.pdf(end, start, width(start)).prod()

    for i, attempt in np.ndindex(normals.shape[:2]):
        jump, old, noise = attempt < proposal.jumps, electrons[i], normals[i, attempt]
        if jump:
            atom = np.searchsorted(np.cumsum(proposal.shares), uniforms[i, normals.shape[1] + attempt])
            new = proposal.nuclei[atom] + proposal.widths[atom] * noise
        else:
            new = old + width(old) * noise
        moved = electrons.copy()
        moved[i] = new
        if uniforms[i, attempt] * density(electrons) * chance(jump, old, new) < density(moved) * chance(
            jump, new, old
        ):
            electrons = moved
    return electrons


def divergences(nucleus, exponent, electrons, drift, energy_gradient, deviation):
    """Return the control variates of one Gaussian, with the divergence of each field taken numerically."""

    def height(points):
        return np.exp(-exponent * ((points - nucleus) ** 2).sum(axis=1, keepdims=True))

    def plain(field):
        nudges = enumerate(1e-5 * np.eye(3))
        divergence = sum((field(electrons + d) - field(electrons - d))[:, axis] / 2e-5 for axis, d in nudges)
        return 2 * np.vdot(field(electrons), drift) + divergence.sum()

    def warped(field):
        return np.vdot(field(electrons), energy_gradient) + deviation * plain(field)

    simple = [lambda r, e=e: height(r) * e for e in np.eye(3)] + [lambda r: height(r) * (r - nucleus)]
    strains = [lambda r, e=e, c=c: height(r) * (r - nucleus)[:, [c]] * e for e in np.eye(3) for c in range(3)]
    return [*map(plain, simple), *map(warped, simple + strains)]


def flow_derivatives(nucleus, exponent, returns, electrons, drift, energy_gradient):
    """Return the derivatives ([LOG, ENERGY], 3) along a Gaussian flow, or along its curl if it `returns`."""
    nudges = 1e-4 * np.eye(3)

    def height(points):
        return np.exp(-exponent * ((points - nucleus) ** 2).sum(axis=1, keepdims=True))

    def slopes(field, points):
        return [(field(points + nudge) - field(points - nudge)) / 2e-4 for nudge in nudges]

    def along(e):
        def curl(points):
            changes = slopes(lambda r: height(r) * np.cross(e, r - nucleus) / 2, points)
            return sum(map(np.cross, np.eye(3), changes))

        field = curl if returns else lambda r: height(r) * e
        divergence = sum(change[:, axis].sum() for axis, change in enumerate(slopes(field, electrons)))
        return np.vdot(field(electrons), drift) + divergence / 2, np.vdot(field(electrons), energy_gradient)

    return np.transpose([along(e) for e in np.eye(3)])


def _ratio(wavefunction, electrons, i, point):
    moved = electrons.copy()
    moved[i] = point
    (sign, log), (new_sign, new_log) = (wavefunction.sign_and_log(points) for points in (electrons, moved))
    return sign * new_sign * np.exp(new_log - log), moved


def _t_move(wavefunction, time_step, cutoffs, electrons, i, noise, uniforms):
    system = wavefunction.system

    def channels(atom, point):
        r = np.linalg.norm(point - system.positions[atom])
        values = [
            sum(c * r**n * np.exp(-a * r**2) for c, n, a in terms) for terms in system.ecps[atom].channels
        ]
        return (r < cutoffs[atom]) * (2 * np.arange(len(values)) + 1) * values

    def strengths(point):
        return np.array([np.abs(channels(atom, point)).sum() for atom in range(len(cutoffs))])

    if not (there := strengths(electrons[i])).any():
        return electrons
    atom = np.searchsorted(np.cumsum(there), uniforms[0] * there.sum())
    offset, direction = electrons[i] - system.positions[atom], noise / np.linalg.norm(noise)
    new = system.positions[atom] + np.linalg.norm(offset) * direction
    potential = np.polynomial.legendre.legval(
        direction @ offset / np.linalg.norm(offset), channels(atom, new)
    )
    ratio, moved = _ratio(wavefunction, electrons, i, new)
    chosen, chosen_back = (own[atom] / own.sum() for own in (there, strengths(new)))
    flux = min(-time_step * potential * ratio, chosen, chosen_back * ratio**2)
    return moved if uniforms[1] * chosen < flux else electrons


def _drift_and_diffuse(wavefunction, time_step, electrons, i, noise, uniform):
    def drifted(points):
        nudges = 1e-6 * np.eye(3)
        ahead, behind = (
            [_ratio(wavefunction, points, i, points[i] + s * d)[0] for d in nudges] for s in (1, -1)
        )
        v = np.subtract(ahead, behind) / 2e-6
        return points[i] + v * (np.sqrt(1 + time_step * v @ v) - 1) / (0.5 * v @ v)

    ratio, moved = _ratio(wavefunction, electrons, i, drifted(electrons) + time_step**0.5 * noise)
    there, back = (
        norm.pdf(b[i], drifted(a), time_step**0.5).prod() for a, b in ((electrons, moved), (moved, electrons))
    )
    return moved if ratio > 0 and uniform * there < ratio**2 * back else electrons


def diffusion_step(wavefunction, time_step, cutoffs, electrons, normals, uniforms):
    """Return the electrons after a step of DMC without its weight, and the number of T-moves in it."""
    hops = 0
    for i in range(len(electrons)):
        before = electrons
        electrons = _t_move(wavefunction, time_step, cutoffs, electrons, i, normals[i, 1], uniforms[i, 1:])
        hops += electrons is not before
        electrons = _drift_and_diffuse(wavefunction, time_step, electrons, i, normals[i, 0], uniforms[i, 0])
    return electrons, hops
