"""Harmonic wavenumbers from noisy gradients along DFT's modes. See docs/method/minima.md."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
from ase import units

from aiida_vmclagrange.analysis.surface.chart import Chart
from aiida_vmclagrange.analysis.surface.hessian import Surface, central_difference, hessian_of
from aiida_vmclagrange.analysis.surface.significance import principal_errors
from aiida_vmclagrange.model.forces import Estimate
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.hessian import Hessian
from aiida_vmclagrange.model.record import Array
from aiida_vmclagrange.model.symmetry import SpaceGroup, breaks_symmetry

DALTON = units._amu / units._me  # noqa: SLF001  (ASE's documented names)
HARTREE_IN_WAVENUMBERS = units.Hartree / units.invcm
# What QMC's anharmonicity is expected to differ from DFT's by, as a share of it.
_MISMATCH = 0.2
# In bohr: where DFT's happens to vanish, QMC's curvature is still taken to double this far out. That is
# the RMS over the bends of water, ammonia, HCN and formaldehyde, for LDA against its bare determinant.
_HARMONIC_RANGE = 1.25
_STEPS = 0.02, 0.5
# In hartree. A step that costs more might close a gap, or reach another electronic state.
_MOST_ENERGY = 0.01
# The optimum is flat: this costs a fifth in the error bar, and leaves that nearly all noise.
_BIAS_OVER_NOISE = 1 / 4
_DEGENERATE, _DRAWS = 1e-3, 2000


class Spectrum(NamedTuple):
    """`wavenumbers` ascend, with imaginary ones as negative. `modes` are (mode, atom, 3), of unit length.

    A crystal's force constants have its symmetry, unless the measured ones `break_symmetry`.
    """

    wavenumbers: Estimate
    dft_wavenumbers: Array
    zero_point_energy: Estimate
    modes: Array
    force_constants: Estimate
    break_symmetry: bool


def _inverse_masses(internals: Chart, masses: Array) -> Array:
    """Of each direction's offsets. A strain is none of the directions."""
    weights = np.zeros(len(internals.directions))
    weights[: 3 * len(masses)] = np.repeat(1 / (DALTON * masses), 3)
    return weights[:, None] * internals.directions


def _kinetic_metric(internals: Chart, masses: Array) -> Array:
    """The inverse of Wilson's G matrix."""
    return np.linalg.inv(internals.directions.T @ _inverse_masses(internals, masses))


def _quartic_error(step: Array, matrix: Array, anharmonic: Array) -> float:
    """What DFT may miss of the curvature along a step, over the square of its length."""
    squared = float(step @ step)
    measured, generic = step @ anharmonic / squared**2, step @ matrix @ step / squared / _HARMONIC_RANGE**2
    return _MISMATCH * float(np.abs([measured, generic]).max())


def _step_length(force_error: float, quartic: float, curvature: float) -> float:
    """Noise falls as one over the step, and the anharmonicity that is left grows as its square."""
    best = np.cbrt(_BIAS_OVER_NOISE * force_error / (2**0.5 * max(quartic, 1e-12)))
    return float(np.clip(min(best, (2 * _MOST_ENERGY / max(curvature, 1e-12)) ** 0.5), *_STEPS))


def plan_displacements(internals: Chart, surface: Surface, masses: Array, force_error: float) -> Hessian:
    """The Hessian, with a step along each of its modes and the anharmonicity at that step."""
    hessian = hessian_of(internals, surface, central=True)
    _, matrix = internals.projected(hessian)
    modes = scipy.linalg.eigh(matrix, _kinetic_metric(internals, masses))[1].T
    steps, anharmonics = [], []
    for mode in modes / np.linalg.norm(modes, axis=1, keepdims=True):
        curvature = abs(mode @ matrix @ mode)
        length = _step_length(force_error, _MISMATCH * curvature, curvature)
        for _ in range(2):
            length *= min(internals.valid_fraction(sign * length * mode) for sign in (1, -1))
            step = length * mode
            anharmonic = central_difference(internals, surface, step) - matrix @ step
            quartic = _quartic_error(step, matrix, anharmonic)
            length, tried = _step_length(force_error, quartic, curvature), length
            if abs(np.log(length / tried)) < 0.2:
                break
        steps.append(step)
        anharmonics.append(anharmonic)
    offsets, anharmonicity = (np.array(rows) @ internals.directions.T for rows in (steps, anharmonics))
    return replace(hessian, steps=offsets, anharmonicity=anharmonicity)


def _wavenumbers(eigenvalues: Array) -> Array:
    return np.sign(eigenvalues) * np.sqrt(np.abs(eigenvalues)) * HARTREE_IN_WAVENUMBERS


def _symmetrized(matrices: Array, variances: Array) -> Array:
    """Each coupling is measured along both of its modes."""
    weighted = matrices / variances
    return (weighted + weighted.swapaxes(-1, -2)) / (1 / variances + 1 / variances.T)


def _join_degenerate(matrix: Array, draws: Array, of_dft: Array) -> None:
    """Noise would split modes that are degenerate. Those of DFT stay so, unless QMC splits them by more."""
    gaps = np.flatnonzero(np.diff(of_dft) > _DEGENERATE * np.abs(of_dft[1:]))
    for level in np.split(np.arange(len(of_dft)), gaps + 1):
        own, unit = slice(level[0], level[-1] + 1), np.eye(len(level))
        blocks = np.concatenate([[matrix[own, own]], draws[:, own, own]])
        means = np.trace(blocks, axis1=1, axis2=2)[:, None, None] / len(level) * unit
        splits = np.linalg.norm(blocks - means, axis=(1, 2))
        if splits[0] <= np.quantile(splits[1:], 0.998):
            matrix[own, own], draws[:, own, own] = means[0], means[1:]


def _impose_symmetry(crystal: Geometry, cartesian: Array, matrix: Array, draws: Array) -> bool:
    """Average over the space group as phonopy does, and return True, unless QMC has a lower symmetry.

    `cartesian` takes the matrix and the draws of its noise to Cartesian force constants.
    """
    group, back = SpaceGroup.of(crystal), np.linalg.pinv(cartesian)
    constants, noise = cartesian.T @ matrix @ cartesian, cartesian.T @ draws @ cartesian
    averaged = group.symmetric(constants)
    if breaks_symmetry(constants, averaged, noise.std(axis=0)):
        return False
    matrix[:], draws[:] = back.T @ averaged @ back, back.T @ group.symmetric(noise) @ back
    return True


def _spread(matrix: Array, draws: Array) -> Array:
    """Of each eigenvalue, with the repulsion between close ones."""
    return np.sqrt(np.mean((np.linalg.eigvalsh(matrix + draws) - np.linalg.eigvalsh(matrix)) ** 2, axis=0))


def _zero_point_energy(eigenvalues: Array) -> Array:
    return np.sqrt(np.maximum(eigenvalues, 0.0)).sum(axis=-1) / 2


def spectrum(
    internals: Chart, plan: Hessian, masses: Array, gradients: Array, covariances: Array
) -> Spectrum:
    """`gradients` and their `covariances` are by mode, and then for the step and for its opposite."""
    assert plan.steps is not None and plan.anharmonicity is not None
    steps, anharmonics = plan.steps @ internals.directions, plan.anharmonicity @ internals.directions
    hessian, metric = internals.projected(plan)[1], _kinetic_metric(internals, masses)
    # From here on, in mass-weighted amplitudes of DFT's modes. Row i is what the step along mode i gave.
    amplitudes = np.sqrt(np.einsum("ia,ab,ib->i", steps, metric, steps))[:, None]
    modes = steps / amplitudes
    rows = ((gradients[:, 0] - gradients[:, 1]) / 2 - anharmonics) @ modes.T / amplitudes
    systematic = _MISMATCH * anharmonics @ modes.T / amplitudes
    quartics = [_quartic_error(step, hessian, own) for step, own in zip(steps, anharmonics, strict=True)]
    np.fill_diagonal(systematic, quartics * (steps**2).sum(axis=1) * (modes**2).sum(axis=1))
    by_row = modes @ covariances.sum(axis=1) @ modes.T / (2 * amplitudes[:, :, None]) ** 2
    by_row += systematic[:, :, None] ** 2 * np.eye(internals.size)

    random, variances = np.random.default_rng(0), np.einsum("ijj->ij", by_row)
    noise = [random.normal(size=(_DRAWS, internals.size)) @ principal_errors(own) for own in by_row]
    matrix, draws = _symmetrized(rows, variances), _symmetrized(np.stack(noise, axis=1), variances)
    of_dft = np.einsum("ia,ab,ib->i", modes, hessian, modes)
    _join_degenerate(matrix, draws, of_dft)
    count, origin = 3 * len(masses), internals.origin
    cartesian = (modes @ metric @ internals.directions.T)[:, :count]
    is_broken = origin.cell is not None and not _impose_symmetry(origin, cartesian, matrix, draws)

    eigenvalues, vectors = np.linalg.eigh(matrix)
    # Noise has pushed the measured ones apart, so DFT's say better how close they are.
    spread = np.maximum(_spread(matrix, draws), _spread(np.diag(of_dft), draws))
    errors = (_wavenumbers(eigenvalues + spread) - _wavenumbers(eigenvalues - spread)) / 2
    energies = _zero_point_energy(np.linalg.eigvalsh(matrix + draws))
    energy = _zero_point_energy(eigenvalues)
    motions = (vectors.T @ modes @ metric @ _inverse_masses(internals, masses).T)[:, :count]
    constants = np.std(cartesian.T @ draws[: _DRAWS // 4] @ cartesian, axis=0)
    return Spectrum(
        wavenumbers=Estimate(_wavenumbers(eigenvalues), errors),
        dft_wavenumbers=_wavenumbers(of_dft),
        zero_point_energy=Estimate(energy, np.sqrt(np.mean((energies - energy) ** 2))),
        modes=(motions / np.linalg.norm(motions, axis=1, keepdims=True)).reshape(internals.size, -1, 3),
        force_constants=Estimate(cartesian.T @ matrix @ cartesian, constants),
        break_symmetry=is_broken,
    )
