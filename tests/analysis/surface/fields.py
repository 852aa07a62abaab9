"""These force fields stand in for DFT and for QMC, so that a study of many seeds takes a second."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from ase.build import bulk, molecule

from aiida_vmclagrange.analysis.surface import nearby_hessian, relaxation, vibrations
from aiida_vmclagrange.analysis.surface.bonds import BondsAndAngles
from aiida_vmclagrange.analysis.surface.hessian import hessian_of
from aiida_vmclagrange.analysis.surface.internal_coordinates import InternalCoordinates
from aiida_vmclagrange.model.forces import Estimate, Forces
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.lattice import deformation


def _dot(first, second):
    return (first * second).sum(axis=-1)


def _unit(vectors):
    return vectors / np.sqrt(_dot(vectors, vectors))[..., None]


@dataclass(frozen=True)
class Field:
    """A `Field` has Morse bonds, bends and torsions. Its minimum is `ideal`, with each bond `longer`."""

    ideal: Geometry
    longer: float = 0.0
    exponent: float = 1.15
    stretch: float = 0.5
    bend: float = 0.16
    barrier: float = 1.7e-3

    def __post_init__(self):
        shape = BondsAndAngles(self.ideal)
        bonded = [tuple(np.subtract(pair, 1)) for pair in shape.labels["bonds"]] * (self.ideal.cell is None)
        ends = {
            atom: [sum(pair) - atom for pair in bonded if atom in pair] for pair in bonded for atom in pair
        }
        torsions = [
            (i, j, k, m) for j, k in bonded for i, m in product(ends[j], ends[k]) if i != k and m != j
        ]
        flat = [(atom, *others) for atom, others in ends.items() if len(others) == 3]
        is_bent = shape.measured(self.ideal)["angles"].max(initial=0) < 118
        torsions *= bool(is_bent or flat)
        vars(self).update(
            shape=shape,
            best=shape.measured(self.ideal),
            torsions=np.array(torsions).T,
            flat=np.array(flat * (not is_bent)).T,
        )

    def _energies(self, positions, cells):
        """Return the energy of each geometry along the first axis. The numbers may be complex."""

        def along(bonds):
            return positions[:, bonds.second] - positions[:, bonds.first] + bonds.shifts @ cells

        vectors = along(self.shape._bonds)
        strain = np.sqrt(_dot(vectors, vectors)) - self.best["bonds"] - self.longer
        total = (self.stretch / 2 * (1 - np.exp(-self.exponent * strain)) ** 2).sum(axis=1) / self.exponent**2
        cosines = _dot(*(_unit(along(arms)) for arms in self.shape._arms))
        wanted = np.cos(np.radians(self.best["angles"]))
        bends = np.where(wanted < -0.99, 1 + cosines, (cosines - wanted) ** 2 / 2)
        total = total + self.bend * bends.sum(axis=1)
        if self.flat.size:
            arms = _unit(positions[:, self.flat[1:]] - positions[:, self.flat[:1]]).swapaxes(0, 1)
            total = total + self.bend / 8 * (_dot(arms[0], np.cross(*arms[1:])) ** 2).sum(axis=1)
        if self.torsions.size:
            first, axis, last = np.diff(positions[:, self.torsions], axis=1).swapaxes(0, 1)
            cosines = _dot(_unit(np.cross(first, axis)), _unit(np.cross(axis, last)))
            threefold, twofold = (1 + 4 * cosines**3 - 3 * cosines) / 2, 2 * (1 - cosines**2)
            total = total + self.barrier * (twofold.sum(axis=1) if self.flat.size else threefold.mean(axis=1))
        return total

    def __call__(self, geometry):
        """Return the energy's derivatives, as a `Surface` does, by complex-step differentiation."""
        count, cell = geometry.positions.size, np.eye(3) if geometry.cell is None else geometry.cell
        steps = 1e-20j * np.eye(count + 6 * (geometry.cell is not None), count + 6)
        strains = np.eye(3) + np.tensordot(
            steps[:, count:], [deformation(v) - np.eye(3) for v in np.eye(6)], 1
        )
        positions = geometry.positions + steps[:, :count].reshape(len(steps), -1, 3)
        return self._energies(positions @ strains, cell @ strains).imag * 1e20

    def as_dft(self):
        """Return a force field that is about as far from this one as LDA is from Hartree-Fock."""
        return replace(self, longer=0.05, exponent=1.2, stretch=0.44, bend=0.135, barrier=1.2 * self.barrier)

    def run(self, geometry, error, random):
        """Return noisy `Forces`. As in a real run, they add up to zero, and hydrogen's are least noisy."""
        atoms, exact = len(geometry.symbols), self(geometry)
        sizes = np.repeat([0.6 if symbol == "H" else 1.0 for symbol in geometry.symbols], 3)
        mixing = np.kron(np.eye(atoms) - 1 / atoms, np.eye(3)) * sizes
        mixing *= error / np.linalg.norm(mixing, axis=1).max()
        forces = mixing @ random.normal(size=3 * atoms) - exact[: 3 * atoms]
        found = Estimate(forces.reshape(-1, 3), np.linalg.norm(mixing, axis=1).reshape(-1, 3))
        nothing = Estimate(np.zeros(()), np.zeros(()))
        result = Forces(geometry.symbols, nothing, {"unbiased": found}, {}, mixing @ mixing.T, 0, 0, 0.0)
        if geometry.cell is None:
            return result
        errors = np.full(6, 5 * error / geometry.volume)
        stress = Estimate(exact[-6:] / geometry.volume + errors * random.normal(size=6), errors)
        covariances = {
            "stress_covariance": np.diag(errors**2),
            "forces_stress_covariance": np.zeros((3 * atoms, 6)),
        }
        return replace(result, stress={"unbiased": stress}, **covariances)

    def energy(self, geometry):
        return self._energies(
            geometry.positions[None], np.eye(3)[None] if geometry.cell is None else geometry.cell[None]
        )[0]

    def cartesian_hessian(self, geometry):
        steps = 1e-5 * np.eye(geometry.positions.size).reshape(-1, *geometry.positions.shape)
        ahead, behind = (
            np.array([self(geometry._replace(positions=geometry.positions + sign * step)) for step in steps])
            for sign in (1, -1)
        )
        return (ahead - behind)[:, : len(steps)] / 2e-5


def field_of(name):
    atoms = bulk("BN", "zincblende", 3.6, cubic=True) if name == "BN" else molecule(name)
    return Field(Geometry.of(atoms), barrier=1.7e-3 if name == "CH3OH" else 4.6e-3)


def relax(field, start, target, random, freedom=None, dft=None):
    """Relax as `RelaxWorkChain` does. Return the last coordinates and step, and each run's error bar."""
    geometry, before, errors = start, None, [relaxation.first_force_error(target)]
    hessian = computed_at = None
    for _ in range(20):
        internals = InternalCoordinates(geometry, freedom)
        if hessian is None or not nearby_hessian.is_reusable(hessian, computed_at, internals):
            hessian, computed_at = hessian_of(internals, dft or field.as_dft()), geometry
        forces, may_end = field.run(geometry, errors[-1], random), errors[-1] <= target
        point = relaxation.MeasuredGradient(*internals.measured(forces, geometry))
        previous = before and relaxation.PreviousStep.of(internals, *before)
        step = relaxation.next_step(internals, hessian, computed_at, point, previous, may_end)
        if step.is_stationary and may_end:
            return internals, step, errors
        largest = np.abs(internals.directions @ point.gradient).max()
        errors.append(relaxation.next_force_error(target, errors[-1], largest, step))
        geometry, before = step.end(internals), (forces, geometry)
    raise AssertionError("it has not converged")


def spectrum(field, internals, plan, masses, error, random):
    ends = [internals.at(sign * step) for step in plan.steps @ internals.directions for sign in (1, -1)]
    gradients, covariances = zip(
        *(internals.measured(field.run(at, error, random), at) for at in ends), strict=True
    )
    shape = internals.size, 2, internals.size
    return vibrations.spectrum(
        internals, plan, masses, np.reshape(gradients, shape), np.reshape(covariances, (*shape, -1))
    )
