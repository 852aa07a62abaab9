"""This module defines the coordinates in which structures are relaxed and displaced.

A straight Cartesian step along a torsion also stretches bonds and bends angles. If a force acts on those, the
torsion gets a false curvature, which can be several times its own. So steps follow delocalised internal
coordinates, along which bonds and angles change linearly. Cartesians complete them for the motions that bonds
and angles miss. Compare Baker, Kessi and Delley, J. Chem. Phys. 105, 192 (1996), doi:10.1063/1.471864.
"""

import numpy as np
import scipy.linalg
from ase.stress import full_3x3_to_voigt_6_strain

from aiida_vmclagrange.analysis.surface.primitives import Primitives
from aiida_vmclagrange.model.forces import Forces
from aiida_vmclagrange.model.geometry import Freedom, Geometry
from aiida_vmclagrange.model.hessian import Hessian
from aiida_vmclagrange.model.lattice import STRAIN_MATRICES, deformation
from aiida_vmclagrange.model.record import Array

# Cartesians have this weight in the metric, and a bond has 1. They are needed because angles do not change in
# first order when atoms bend out of a plane or a line.
_CARTESIAN_WEIGHT = 0.02
# If all atoms are nearer than this to an axis, in bohr, the molecule counts as linear. A rotation about that
# axis is then one of its bends.
_LINEAR = 0.1
_TOLERANCE, _MOST_ITERATIONS = 1e-11, 8
_TRACE = np.array([1.0, 1, 1, 0, 0, 0])
_STRAINS = {"fixed": np.zeros((6, 0)), "volume": _TRACE[:, None] / 3**0.5, "all": np.eye(6)}


def _rigid_motions(geometry: Geometry, fixed: list[int]) -> Array:
    """Return as columns the translations and rotations of the whole that leave the fixed atoms in place."""
    centred = geometry.positions - geometry.positions.mean(axis=0)
    motions = [np.broadcast_to(axis, centred.shape) for axis in np.eye(3)]
    if geometry.cell is None:
        rotations = (np.cross(axis, centred) for axis in np.linalg.eigh(centred.T @ centred)[1].T)
        motions += [rotation for rotation in rotations if np.linalg.norm(rotation, axis=1).max() > _LINEAR]
    by_atom = np.stack(motions, axis=-1)
    columns = by_atom.reshape(-1, len(motions))
    return columns @ scipy.linalg.null_space(np.vstack(by_atom[fixed]), 1e-6) if fixed else columns


def _free_directions(geometry: Geometry, freedom: Freedom) -> Array:
    """Return orthonormal offsets as columns, which span all the allowed motions other than rigid ones."""
    fixed = list(freedom.fixed)
    movable = np.eye(geometry.positions.size)[:, ~np.isin(np.arange(geometry.positions.size) // 3, fixed)]
    rigid = movable.T @ _rigid_motions(geometry, fixed)
    atoms = movable @ scipy.linalg.null_space(rigid.T) if rigid.size else movable
    return atoms if geometry.cell is None else scipy.linalg.block_diag(atoms, _STRAINS[freedom.cell])


class InternalCoordinates:
    """These are delocalised internal coordinates around one geometry. They are in bohr, and 0 at `origin`.

    Three kinds of vector appear here and in the modules that use this class:

    - *Coordinates* (size,) give a geometry. A *gradient* is the enthalpy's, with respect to them.
    - An *offset* has the 3N Cartesian displacements of the atoms. For a crystal, the six Voigt strains
    follow, times the cube root of the volume, so that they are in bohr too.
    - *Derivatives* are the energy's, with respect to the 3N positions and then a crystal's six strains.

    Attributes:
        origin: The geometry at which all coordinates are 0.
        freedom: The fixed atoms, and how the cell may change. By default all atoms move, and the cell does
            not.
        directions: The offset along which each coordinate starts, as orthonormal columns (offset, size).
        size: The number of coordinates.
        stretches: The derivatives (bond, size) of the bond lengths with respect to the coordinates.
        from_stretches: The matrix (size, bond) that takes changes of the bond lengths to coordinates.
    """

    def __init__(self, origin: Geometry, freedom: Freedom | None = None) -> None:
        self.origin, self.freedom, self._primitives = origin, freedom or Freedom(), Primitives(origin)
        self._edge = 1.0 if origin.cell is None else origin.volume ** (1 / 3)
        self.directions = _free_directions(origin, self.freedom)
        self.size = self.directions.shape[1]
        self._values, self._wilson = self._primitives.values(origin), self._wilson_at(origin)
        metric = self._wilson.T @ self._wilson + _CARTESIAN_WEIGHT * np.eye(self.size)
        self._from_primitives, bonds = np.linalg.solve(metric, self._wilson.T), self._primitives.bond_count
        self.stretches, self.from_stretches = self._wilson[:bonds], self._from_primitives[:, :bonds]

    def _deformation_to(self, geometry: Geometry) -> Array:
        if self.origin.cell is None or geometry.cell is None:
            return np.eye(3)
        return np.linalg.solve(self.origin.cell, geometry.cell)

    def _by_directions(self, derivatives: Array, geometry: Geometry) -> Array:
        """Convert rows of derivatives at `geometry` into those along the origin's straight `directions`."""
        matrix, count = self._deformation_to(geometry), self.origin.positions.size
        by_atoms = (derivatives[:, :count].reshape(-1, 3) @ matrix.T).reshape(-1, count)
        if geometry.cell is None:
            return by_atoms @ self.directions
        local_strains = np.linalg.inv(matrix) @ STRAIN_MATRICES
        by_strain = np.einsum("sij,vij->sv", STRAIN_MATRICES * (2 - np.eye(3)), local_strains)
        return np.hstack([by_atoms, derivatives[:, count:] @ by_strain / self._edge]) @ self.directions

    def _wilson_at(self, geometry: Geometry) -> Array:
        """Return Wilson's B matrix (primitive, size): the primitives' derivatives along `directions`."""
        return self._by_directions(self._primitives.derivatives(geometry), geometry)

    def _jacobian(self, geometry: Geometry) -> Array:
        """Return the derivatives of the coordinates with respect to the distances along `directions`."""
        return np.eye(self.size) + self._from_primitives @ (self._wilson_at(geometry) - self._wilson)

    def _displaced(self, distances: Array) -> Geometry:
        """Return the geometry that lies at these distances along the straight `directions`."""
        shifts, strain = np.split(self.directions @ distances, [self.origin.positions.size])
        positions = self.origin.positions + shifts.reshape(-1, 3)
        if self.origin.cell is None:
            return self.origin._replace(positions=positions)
        matrix = deformation(strain / self._edge)
        return self.origin._replace(positions=positions @ matrix, cell=self.origin.cell @ matrix)

    def _coordinates(self, distances: Array, geometry: Geometry) -> Array:
        """Return the coordinates of `geometry`, which lies at `distances` along the straight `directions`."""
        nonlinear = self._primitives.values(geometry) - self._values - self._wilson @ distances
        return distances + self._from_primitives @ nonlinear

    def _back_transformed(self, coordinates: Array) -> Geometry | None:
        """Find the geometry that has these coordinates by Newton's method, or return None if that fails."""
        distances = coordinates
        for _ in range(_MOST_ITERATIONS):
            geometry = self._displaced(distances)
            miss = self._coordinates(distances, geometry) - coordinates
            if np.abs(miss).max() < _TOLERANCE:
                return geometry
            distances = distances - np.linalg.solve(self._jacobian(geometry), miss)
        return None

    def at(self, coordinates: Array) -> Geometry:
        """Return the geometry that has these coordinates. One must exist, which `valid_fraction` ensures."""
        geometry = self._back_transformed(coordinates)
        assert geometry is not None
        return geometry

    def valid_fraction(self, step: Array, start: Array | float = 0.0) -> float:
        """Return a fraction of `step`, 1 if possible, that leads from `start` to coordinates with a geometry.

        Not all coordinates have one. For example, the angles of a pyramid cannot open much beyond flat.
        """
        share = 1.0
        while self._back_transformed(start + share * step) is None:
            share *= 0.7
        return share

    def coordinates_of(self, geometry: Geometry) -> Array:
        """Return the coordinates of a geometry that is near the origin and has its orientation."""
        matrix = self._deformation_to(geometry)
        shifts = (geometry.positions @ np.linalg.inv(matrix) - self.origin.positions).ravel()
        strain = full_3x3_to_voigt_6_strain(matrix)
        offset = shifts if geometry.cell is None else np.append(shifts, self._edge * strain)
        return self._coordinates(offset @ self.directions, geometry)

    def largest_move(self, coordinates: Array) -> float:
        """Return the longest distance in bohr that an atom or an edge of the cell moves, to first order."""
        return float(np.linalg.norm((self.directions @ coordinates).reshape(-1, 3), axis=1).max())

    def gradient_transform(self, geometry: Geometry) -> Array:
        """Return the matrix (size, offset) that takes the derivatives at `geometry` to the gradient."""
        straight = self._by_directions(np.eye(len(self.directions)), geometry)
        return np.linalg.solve(self._jacobian(geometry).T, straight.T)

    def from_gradients_of(self, other: "InternalCoordinates") -> Array:
        """Return the matrix that takes a gradient at this origin from the `other` coordinates to these."""
        ours, theirs = self.gradient_transform(self.origin), other.gradient_transform(self.origin)
        return np.linalg.inv(theirs @ np.linalg.pinv(ours))

    def projected(self, hessian: Hessian) -> tuple[Array, Array]:
        """Return the gradient (size,) and the matrix (size, size) of a Hessian computed at `origin`."""
        return hessian.gradient @ self.directions, self.directions.T @ hessian.matrix @ self.directions

    def gradient(self, derivatives: Array, geometry: Geometry) -> Array:
        """Return the enthalpy's gradient (size,) in hartree/bohr, from the `derivatives` at `geometry`."""
        if geometry.cell is not None:
            outside = self.freedom.pressure * geometry.volume * _TRACE
            derivatives = derivatives + np.append(np.zeros(geometry.positions.size), outside)
        return self.gradient_transform(geometry) @ derivatives

    def measured(self, forces: Forces, geometry: Geometry) -> tuple[Array, Array]:
        """Return the gradient (size,) and its covariance, from the unbiased forces of a run at `geometry`."""
        derivatives, covariance = _derivatives(forces, geometry)
        matrix = self.gradient_transform(geometry)
        return self.gradient(derivatives, geometry), matrix @ covariance @ matrix.T


def _derivatives(forces: Forces, geometry: Geometry) -> tuple[Array, Array]:
    """Return the energy's derivatives and their covariance. The pressure stands in for a missing stress."""
    by_atoms = -forces.forces["unbiased"].value.ravel()
    if geometry.cell is None:
        return by_atoms, forces.covariance
    volume = geometry.volume
    if forces.stress_covariance is not None and forces.forces_stress_covariance is not None:
        mixed = -volume * forces.forces_stress_covariance
        covariance = np.block([[forces.covariance, mixed], [mixed.T, volume**2 * forces.stress_covariance]])
        return np.append(by_atoms, volume * forces.stress["unbiased"].value), covariance
    value, error = volume * np.array(forces.pressure.get("unbiased", (0.0, 0.0)))
    of_strains = error**2 * np.outer(_TRACE, _TRACE)
    return np.append(by_atoms, -value * _TRACE), scipy.linalg.block_diag(forces.covariance, of_strains)
