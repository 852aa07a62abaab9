"""This module finds harmonic wavenumbers from noisy QMC gradients at displacements along DFT's modes.

docs/method/minima.md explains the method. Everything is in atomic units, except that masses are in dalton and
wavenumbers in 1/cm.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
from ase import units

from aiida_vmclagrange.analysis.surface.hessian import Surface, central_difference, hessian_of
from aiida_vmclagrange.analysis.surface.internal_coordinates import InternalCoordinates
from aiida_vmclagrange.analysis.surface.significance import principal_errors
from aiida_vmclagrange.model.forces import Estimate
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.hessian import Hessian
from aiida_vmclagrange.model.record import Array
from aiida_vmclagrange.model.symmetry import SpaceGroup, breaks_symmetry

DALTON = units._amu / units._me  # noqa: SLF001  (ASE's documented names)
HARTREE_IN_WAVENUMBERS = units.Hartree / units.invcm
# QMC's anharmonicity is expected to differ from DFT's by this fraction of it.
_MISMATCH = 0.2
# Even where DFT's anharmonicity vanishes, QMC's curvature is taken to double at this distance, in bohr. It is
# the RMS over the bends of water, ammonia, HCN and formaldehyde, for LDA against its bare determinant.
_HARMONIC_RANGE = 1.25
# These are the shortest and the longest displacement, in bohr.
_STEPS = 0.02, 0.5
# A displacement that costs more energy than this, in hartree, might close a gap or change the state.
_MOST_ENERGY = 0.01
# A displacement is so long that its systematic error is this fraction of its noise. The error bar is then a
# fifth larger than at the optimum, but is nearly all noise.
_BIAS_OVER_NOISE = 1 / 4
_DEGENERATE, _DRAWS = 1e-3, 2000


class Spectrum(NamedTuple):
    """A `Spectrum` holds the harmonic vibrations of a structure.

    Attributes:
        wavenumbers: QMC's wavenumbers (mode,) in 1/cm. They ascend, and imaginary ones are given as negative.
        dft_wavenumbers: DFT's wavenumbers at the same geometry, in the same form.
        zero_point_energy: The zero-point energy of the real modes, in hartree.
        modes: The Cartesian displacements (mode, atom, 3) of each mode, normalised to 1.
        force_constants: The Cartesian force constants (3N, 3N), in hartree/bohr^2.
        break_symmetry: Whether a crystal's force constants have a lower symmetry than its atoms. If not, they
            have been averaged over its space group.
    """

    wavenumbers: Estimate
    dft_wavenumbers: Array
    zero_point_energy: Estimate
    modes: Array
    force_constants: Estimate
    break_symmetry: bool


def _inverse_masses(internals: InternalCoordinates, masses: Array) -> Array:
    """Return `directions` with each atom's rows divided by its mass, and with zeros for the strains."""
    weights = np.zeros(len(internals.directions))
    weights[: 3 * len(masses)] = np.repeat(1 / (DALTON * masses), 3)
    return weights[:, None] * internals.directions


def _kinetic_metric(internals: InternalCoordinates, masses: Array) -> Array:
    """Return the mass matrix of the coordinates, which is the inverse of Wilson's G matrix."""
    return np.linalg.inv(internals.directions.T @ _inverse_masses(internals, masses))


def _quartic_error(step: Array, matrix: Array, anharmonic: Array) -> float:
    """Return the uncertainty that anharmonicity gives the curvature along `step`, over its length squared."""
    squared = float(step @ step)
    measured, generic = step @ anharmonic / squared**2, step @ matrix @ step / squared / _HARMONIC_RANGE**2
    return _MISMATCH * float(np.abs([measured, generic]).max())


def _step_length(force_error: float, quartic: float, curvature: float) -> float:
    """Return the length that balances the noise, which falls as 1/length, against the `quartic` error."""
    best = np.cbrt(_BIAS_OVER_NOISE * force_error / (2**0.5 * max(quartic, 1e-12)))
    return float(np.clip(min(best, (2 * _MOST_ENERGY / max(curvature, 1e-12)) ** 0.5), *_STEPS))


def plan_displacements(
    internals: InternalCoordinates, surface: Surface, masses: Array, force_error: float
) -> Hessian:
    """Return DFT's Hessian, with a displacement along each of its modes and the anharmonicity there.

    Args:
        internals: The coordinates around the structure.
        surface: DFT's energy surface.
        masses: The mass of each atom, in dalton.
        force_error: The error bar that the QMC forces will have, in hartree/bohr.
    """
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
    """Average the two measurements of each coupling, one along each of its modes, by inverse variance."""
    weighted = matrices / variances
    return (weighted + weighted.swapaxes(-1, -2)) / (1 / variances + 1 / variances.T)


def _join_degenerate(matrix: Array, draws: Array, of_dft: Array) -> None:
    """Average, in place, each level that is degenerate in DFT, unless QMC splits it beyond its noise."""
    gaps = np.flatnonzero(np.diff(of_dft) > _DEGENERATE * np.abs(of_dft[1:]))
    for level in np.split(np.arange(len(of_dft)), gaps + 1):
        own, unit = slice(level[0], level[-1] + 1), np.eye(len(level))
        blocks = np.concatenate([[matrix[own, own]], draws[:, own, own]])
        means = np.trace(blocks, axis1=1, axis2=2)[:, None, None] / len(level) * unit
        splits = np.linalg.norm(blocks - means, axis=(1, 2))
        if splits[0] <= np.quantile(splits[1:], 0.998):
            matrix[own, own], draws[:, own, own] = means[0], means[1:]


def _impose_symmetry(crystal: Geometry, cartesian: Array, matrix: Array, draws: Array) -> bool:
    """Average the matrix and the draws of its noise over the space group, in place, as phonopy does.

    `cartesian` takes both to Cartesian force constants. If QMC's have a lower symmetry than the crystal,
    change nothing and return False.
    """
    group, back = SpaceGroup.of(crystal), np.linalg.pinv(cartesian)
    constants, noise = cartesian.T @ matrix @ cartesian, cartesian.T @ draws @ cartesian
    averaged = group.symmetric(constants)
    if breaks_symmetry(constants, averaged, noise.std(axis=0)):
        return False
    matrix[:], draws[:] = back.T @ averaged @ back, back.T @ group.symmetric(noise) @ back
    return True


def _spread(matrix: Array, draws: Array) -> Array:
    """Return the RMS shift of each eigenvalue under the draws of noise, with the repulsion of close ones."""
    return np.sqrt(np.mean((np.linalg.eigvalsh(matrix + draws) - np.linalg.eigvalsh(matrix)) ** 2, axis=0))


def _zero_point_energy(eigenvalues: Array) -> Array:
    return np.sqrt(np.maximum(eigenvalues, 0.0)).sum(axis=-1) / 2


def spectrum(
    internals: InternalCoordinates, plan: Hessian, masses: Array, gradients: Array, covariances: Array
) -> Spectrum:
    """Return QMC's vibrations, with error bars from random draws of the noise of the gradients.

    Args:
        internals: The coordinates around the structure.
        plan: The result of `plan_displacements`.
        masses: The mass of each atom, in dalton.
        gradients: QMC's gradients (mode, 2, size), at each planned step and then at its opposite.
        covariances: Their covariances (mode, 2, size, size).
    """
    assert plan.steps is not None and plan.anharmonicity is not None
    steps, anharmonics = plan.steps @ internals.directions, plan.anharmonicity @ internals.directions
    hessian, metric = internals.projected(plan)[1], _kinetic_metric(internals, masses)
    # The rest is in mass-weighted amplitudes of DFT's modes. Row i comes from the step along mode i.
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
    # Noise has pushed the measured eigenvalues apart, so DFT's tell better how close they are.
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
