"""This module holds the weighted sums over blocks of samples, and the orbitals' response to each block."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.orbitals import OrbitalGradient, Orbitals
from aiida_vmclagrange.model.record import Array, Json, Record

Sums = dict[str, Array]
# `Blocks` explains the variables that the energy is differentiated by, and the three sums for each.
VARIABLES, TERMS = ("positions", "orbitals", "strain", "volume"), ("local", "log", "log_energy")
# A record stores these fields of `Blocks` as they are, under their own names.
_ATTRIBUTES = "core_seconds", "wavefunction", "jastrow_noise"


def added(totals: Sums, more: Sums) -> Sums:
    """Return each of the sums in `more` plus its namesake in `totals`, which may be empty."""
    return {name: totals.get(name, 0) + values for name, values in more.items()}


def concatenated(parts: Sequence[Sums]) -> Sums:
    """Return the sums that all `parts` have, joined along their first axis."""
    shared = [name for name in parts[0] if all(name in part for part in parts)]
    return {name: np.concatenate([part[name] for part in parts]) for name in shared}


def along_blocks(values: Array, like: Array) -> Array:
    """Return `values`, which has one number for each block, in a shape that broadcasts against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def with_stress(sums: Sums, volume: float) -> Sums:
    """Return the `sums` with those for the strain divided by the cell's `volume`, which is in bohr^3.

    Their gradient is then the stress. The mean of its three diagonal components is the derivative by the
    volume, whose sums are added.
    """
    scaled = {name: values / volume for name, values in sums.items() if name.startswith("strain_")}
    traces = {name.replace("strain", "volume"): values[:, :3].mean(axis=1) for name, values in scaled.items()}
    return sums | scaled | traces


@dataclass(frozen=True)
class Blocks:
    """`Blocks` holds sums over the samples of each block, in atomic units.

    The first axis of each sum is the block. With w a sample's weight and E_L its local energy, `sums` holds
    `samples` (their count), `weight` (w), `energy` (w E_L) and `energy_squared` (w E_L^2). For each variable
    x that the energy is differentiated by, and with O = d ln Psi / dx, it holds:

        x_local       w dE_L/dx, which may be left out where its mean is zero
        x_log         w O
        x_log_energy  w O E_L

    Where `x_local` holds the whole gradient, as in DMC, the other two are left out. A record has zeros for
    them.

    The variable x is `positions` (atom, 3), `orbitals` (AO, the columns of `Orbitals.occupied` side by side)
    and, for a crystal, `volume`. The built-in sampler adds `strain`: Voigt's six components times the volume,
    so that its gradient is the stress.

    If `x_local` includes the correction for the Jastrow factor's noise, `sums` also holds w times each of:

        jastrow_correction   what that correction has added to dE/dR
        jastrow_uncertainty  the part of it beyond first order, which stands for what it may still miss
        jastrow_excess       the energy above its minimum in the Jastrow factor

    Correlated sampling adds a column for each neighbouring geometry, with r the ratio of the probabilities:

        neighbours_weight  w r
        neighbours_energy  w r E_L, with the neighbour's local energy
        neighbours_local   w times what the control variates add to the difference of the energies

    Attributes:
        sums: The arrays above, by name.
        seeds: The seed of each job that has contributed.
        core_seconds: The CPU time that the samples took.
        wavefunction: A digest of the wavefunction that was sampled.
        jastrow_noise: The variance that the optimisation has left in a force, in (hartree/bohr)^2, as a mean
            over the components. It is 0 without a Jastrow factor or with the correction, and None if unknown.
        dmc: The `DmcParameters.approximations` of a DMC walk, or None for VMC. In DMC a sample is one time
            step of one walker.
    """

    sums: Sums
    seeds: tuple[int, ...] = ()
    core_seconds: float = 0.0
    wavefunction: str = ""
    jastrow_noise: float | None = None
    dmc: Json | None = None

    def __len__(self) -> int:
        return len(self.sums["weight"])

    @property
    def samples(self) -> int:
        """The number of samples in all blocks."""
        return int(self.sums["samples"].sum())

    def measures(self, variable: str) -> bool:
        """Return whether the blocks hold the derivative of the energy by this `variable`."""
        return any(f"{variable}_{term}" in self.sums for term in TERMS)

    def energies(self) -> Array:
        """Return the mean energy of each block, in hartree."""
        return self.sums["energy"] / self.sums["weight"]

    def gradients(self, variable: str) -> Array:
        """Return `<dE_L/dx> + 2 <(E_L - E)(O - <O>)>` of each block, for x the `variable`.

        E and <O> are the means over all blocks. So the gradient of any set of blocks is the weighted mean of
        theirs, and whatever is linear in it, as the response is, can be formed block by block.
        """
        if f"{variable}_log" not in self.sums:
            whole = self.sums[f"{variable}_local"]
            return whole / along_blocks(self.sums["weight"], whole)
        log, log_energy = self.sums[f"{variable}_log"], self.sums[f"{variable}_log_energy"]
        weight, energy = (along_blocks(self.sums[name], log) for name in ("weight", "energy"))
        mean_energy, mean_log = energy.sum() / weight.sum(), log.sum(axis=0) / weight.sum()
        covariance = log_energy - mean_energy * log - mean_log * (energy - mean_energy * weight)
        return (self.sums.get(f"{variable}_local", 0.0) + 2 * covariance) / weight

    def orbital_gradient(self, orbitals: Orbitals) -> OrbitalGradient:
        """Return B of each block, given the `orbitals` that were sampled."""
        return OrbitalGradient.from_columns(orbitals, self.gradients("orbitals"))

    def energy_differences(self) -> Array:
        """Return each neighbour's energy less this one's, (block, neighbour), centred like `gradients`."""
        weights, energies = self.sums["neighbours_weight"], self.sums["neighbours_energy"]
        own, mean = self.sums["weight"][:, None], energies.sum(axis=0) / weights.sum(axis=0)
        deviations = (energies - mean * weights) * own.sum() / weights.sum(axis=0)
        return mean + (deviations + self.sums.get("neighbours_local", 0.0)) / own - self.energies()[:, None]

    def regrouped(self, most: int) -> Self:
        """Return the blocks with adjacent ones joined, into at most `most` of about equal length."""
        if len(self) <= most:
            return self
        samples = self.sums["samples"]
        middles = (np.cumsum(samples) - samples / 2) / samples.sum()
        _, starts = np.unique((middles * most).astype(int), return_index=True)
        return replace(self, sums={name: np.add.reduceat(sums, starts) for name, sums in self.sums.items()})

    @classmethod
    def concatenate(cls, runs: Sequence[Self]) -> Self:
        """Return the blocks of all `runs`, with the sums that all of them have.

        Raises:
            InputError: If the runs differ in their wavefunction or their method, or share a seed.
        """
        seeds = tuple(seed for run in runs for seed in run.seeds)
        if len({run.wavefunction for run in runs}) > 1:
            raise InputError("Blocks that were sampled from different wavefunctions cannot be merged.")
        if any(run.dmc != runs[0].dmc for run in runs):
            raise InputError(
                "Blocks of different methods, or of DMC with different settings, cannot be merged."
            )
        if len(set(seeds)) < len(seeds):
            raise InputError("Blocks from runs with the same seed cannot be merged.")
        known = [run.jastrow_noise for run in runs if run.jastrow_noise is not None]
        noise = max(known) if len(known) == len(runs) else None
        sums, seconds = concatenated([run.sums for run in runs]), sum(run.core_seconds for run in runs)
        return cls(sums, seeds, seconds, runs[0].wavefunction, noise, runs[0].dmc)

    @classmethod
    def from_orbital_gradients(cls, gradients: Array) -> Self:
        """Return noise-free blocks with the given B (block, AO, column), to put it through a response."""
        ones = np.ones(len(gradients))
        sums = {"samples": ones, "weight": ones, "energy": 0 * ones, "energy_squared": 0 * ones}
        return cls(sums | {"orbitals_local": gradients})

    def to_record(self) -> Record:
        """Return the attributes and arrays that a node or a file stores."""
        attributes = {"seeds": list(self.seeds)} | {name: getattr(self, name) for name in _ATTRIBUTES}
        # The stored format has all three terms of each variable.
        whole = [x for x in VARIABLES if self.measures(x) and f"{x}_log" not in self.sums]
        zeros = {f"{x}_{term}": np.zeros_like(self.sums[f"{x}_local"]) for x in whole for term in TERMS[1:]}
        return Record(attributes | ({"dmc": self.dmc} if self.dmc else {}), self.sums | zeros)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Return the blocks that a `record` of any release holds."""
        attributes, arrays = record
        own = {name: attributes[name] for name in (*_ATTRIBUTES, "dmc") if name in attributes}
        return cls(arrays, tuple(attributes["seeds"]), **own)


@dataclass(frozen=True)
class Corrections:
    """`Corrections` holds what the orbitals' response adds to each block's result, in atomic units.

    With B that block's derivative of the energy by the coefficients C, and V the volume:

    Attributes:
        forces: `-sum(B dC/dR)`, (block, atom, 3).
        pressure: `-sum(B dC/dV)`, (block,), or None for a molecule.
        stress: `sum(B dC/d strain) / V`, (block, 6), or None unless the response gives more than the
            pressure.
    """

    forces: Array
    pressure: Array | None = None
    stress: Array | None = None

    @classmethod
    def with_stress(cls, forces: Array, stress: Array) -> Self:
        """Return the corrections of a crystal, with the pressure that follows from the `stress`."""
        return cls(forces, -stress[:, :3].mean(axis=1), stress)

    def to_record(self) -> Record:
        """Return the arrays that a node or a file stores."""
        return Record({}, {name: values for name, values in vars(self).items() if values is not None})

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Return the corrections that a `record` holds."""
        return cls(record.arrays["forces"], record.arrays.get("pressure"), record.arrays.get("stress"))
