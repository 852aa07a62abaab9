"""Weighted sums over blocks of samples, and the response to each block."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.record import Array, Json, Record


def along_blocks(values: Array, like: Array) -> Array:
    """One number per block, shaped to broadcast against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def with_stress(sums: dict[str, Array], volume: float) -> dict[str, Array]:
    """From the sums of a plain `strain`, those of `strain` and `volume` as `Blocks` has them."""
    scaled = {name: values / volume for name, values in sums.items() if name.startswith("strain_")}
    traces = {name.replace("strain", "volume"): values[:, :3].mean(axis=1) for name, values in scaled.items()}
    return sums | scaled | traces


@dataclass(frozen=True)
class Blocks:
    """Sums over the samples of each block, with w a sample's weight. The first axis is the block.

    `sums` holds `samples` (their count), `weight` (w), `energy` (w E_L) and `energy_squared`, and for
    each variable x that the energy is differentiated by, with O = d ln Psi / dx:

        x_local       w dE_L/dx     may be left out where its mean is zero
        x_log         w O
        x_log_energy  w O E_L

    x is `positions` (atom, 3), `orbitals` (AO, the columns of `Orbitals.occupied` side by side) and,
    for a crystal, `volume`. The built-in sampler adds `strain`: Voigt's six components times the volume, so
    that its gradient is the stress. `wavefunction` identifies what was sampled.

    `jastrow_noise` is the variance that the optimisation has left in a force, as a mean over the components.
    It is None if nothing is known of that. It is 0 without a Jastrow factor, and where `x_local` holds the
    correction for it. Then `sums` also holds w times:

        jastrow_correction   what that has added to dE/dR
        jastrow_uncertainty  a draw of the error that its curvature gives it
        jastrow_excess       the energy above its minimum

    Correlated sampling adds a column for each neighbouring geometry, with r the ratio of the probabilities:

        neighbours_weight  w r
        neighbours_energy  w r E_L, of the neighbour
        neighbours_local   w times what the control variates add to the difference of the energies

    Blocks of DMC have `dmc`, the `DmcParameters.approximations` of their walk. A sample is one walker's step,
    `x_local` holds the whole gradient, and the other two terms are zero.
    """

    sums: dict[str, Array]
    seeds: tuple[int, ...] = ()
    core_seconds: float = 0.0
    wavefunction: str = ""
    jastrow_noise: float | None = None
    dmc: Json | None = None

    def __len__(self) -> int:
        return len(self.sums["weight"])

    @property
    def samples(self) -> int:
        return int(self.sums["samples"].sum())

    def measures(self, variable: str) -> bool:
        return f"{variable}_log" in self.sums

    def energies(self) -> Array:
        return self.sums["energy"] / self.sums["weight"]

    def gradients(self, variable: str) -> Array:
        """`<dE_L/dx> + 2 <(E_L - E)(O - <O>)>` of each block, centred on the means of all blocks.

        So centred, the gradient of any set of blocks is the weighted mean of theirs, and whatever is
        linear in it, as the response is, can be formed block by block.
        """
        log, log_energy = self.sums[f"{variable}_log"], self.sums[f"{variable}_log_energy"]
        weight, energy = (along_blocks(self.sums[name], log) for name in ("weight", "energy"))
        mean_energy, mean_log = energy.sum() / weight.sum(), log.sum(axis=0) / weight.sum()
        covariance = log_energy - mean_energy * log - mean_log * (energy - mean_energy * weight)
        return (self.sums.get(f"{variable}_local", 0.0) + 2 * covariance) / weight

    def energy_differences(self) -> Array:
        """Each neighbour's energy less this one's (block, neighbour), centred as `gradients` are."""
        weights, energies = self.sums["neighbours_weight"], self.sums["neighbours_energy"]
        own, mean = self.sums["weight"][:, None], energies.sum(axis=0) / weights.sum(axis=0)
        excess = (energies - mean * weights) * own.sum() / weights.sum(axis=0)
        return mean + (excess + self.sums.get("neighbours_local", 0.0)) / own - self.energies()[:, None]

    def regrouped(self, most: int) -> Self:
        """Neighbours joined into at most `most` blocks of about equal length."""
        if len(self) <= most:
            return self
        samples = self.sums["samples"]
        middles = (np.cumsum(samples) - samples / 2) / samples.sum()
        _, starts = np.unique((middles * most).astype(int), return_index=True)
        return replace(self, sums={name: np.add.reduceat(sums, starts) for name, sums in self.sums.items()})

    @classmethod
    def concatenate(cls, runs: Sequence[Self]) -> Self:
        seeds = tuple(seed for run in runs for seed in run.seeds)
        if len({run.wavefunction for run in runs}) > 1:
            raise InputError("Blocks that were sampled from different wavefunctions cannot be merged.")
        if any(run.dmc != runs[0].dmc for run in runs):
            raise InputError(
                "Blocks of different methods, or of DMC with different settings, cannot be merged."
            )
        if len(set(seeds)) < len(seeds):
            raise InputError("Blocks from runs with the same seed cannot be merged.")
        shared = [name for name in runs[0].sums if all(name in run.sums for run in runs)]
        sums = {name: np.concatenate([run.sums[name] for run in runs]) for name in shared}
        known = [run.jastrow_noise for run in runs if run.jastrow_noise is not None]
        noise = max(known) if len(known) == len(runs) else None
        return cls(
            sums, seeds, sum(run.core_seconds for run in runs), runs[0].wavefunction, noise, runs[0].dmc
        )

    @classmethod
    def from_orbital_gradients(cls, gradients: Array) -> Self:
        """Noise-free blocks whose B are the given ones, to put a known B through a response step."""
        ones, zeros = np.ones(len(gradients)), np.zeros_like(gradients)
        sums = {"samples": ones, "weight": ones, "energy": 0 * ones, "energy_squared": 0 * ones}
        return cls(sums | {"orbitals_local": gradients, "orbitals_log": zeros, "orbitals_log_energy": zeros})

    def to_record(self) -> Record:
        attributes = {
            "seeds": list(self.seeds),
            "core_seconds": self.core_seconds,
            "wavefunction": self.wavefunction,
            "jastrow_noise": self.jastrow_noise,
        }
        return Record(attributes | ({"dmc": self.dmc} if self.dmc else {}), self.sums)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        attributes, arrays = record
        return cls(
            arrays,
            tuple(attributes["seeds"]),
            attributes["core_seconds"],
            attributes["wavefunction"],
            attributes.get("jastrow_noise"),
            attributes.get("dmc"),
        )


@dataclass(frozen=True)
class Corrections:
    """The response to each B of `Blocks.gradients("orbitals")`.

    `forces` (block, atom, 3) is `-sum(B dC/dR)`, and `pressure` (block,) is `-sum(B dC/dV)`.
    `stress` (block, 6) is `sum(B dC/d strain) / V`, from a code that gives more than the pressure.
    """

    forces: Array
    pressure: Array | None = None
    stress: Array | None = None

    @classmethod
    def with_stress(cls, forces: Array, stress: Array) -> Self:
        return cls(forces, -stress[:, :3].mean(axis=1), stress)

    def to_record(self) -> Record:
        return Record({}, {name: values for name, values in vars(self).items() if values is not None})

    @classmethod
    def from_record(cls, record: Record) -> Self:
        return cls(record.arrays["forces"], record.arrays.get("pressure"), record.arrays.get("stress"))
