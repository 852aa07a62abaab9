"""The run that measures energy, forces and B."""

import math
from collections import deque
from collections.abc import Generator
from typing import Any

import numpy as np

from aiida_vmclagrange.engines.vmc.crew import Crew
from aiida_vmclagrange.engines.vmc.walkers import Walkers
from aiida_vmclagrange.engines.vmc.wavefunction import Wavefunction
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.record import Array

_ROUND_WORK = 30000
_ROUND_STEPS = 4, 200
_FEWEST_STEPS = 50


def _add(totals: dict[str, Array], sums: dict[str, Array]) -> None:
    for name, values in sums.items():
        totals[name] = totals.get(name, 0.0) + values


def _measure(walkers: Walkers, wavefunction: Wavefunction, steps: int) -> dict[str, Array]:
    totals: dict[str, Array] = {}
    for _, _, weights, local in walkers.walk(wavefunction, steps):
        energies = weights * local.energy
        by_energy, by_log = (values.transpose(2, 0, 1) for values in local.warped_gradients())
        by_orbitals = local.determinant.log_by_coefficients()
        w, we = weights[:, None, None], energies[:, None, None]
        sums = {
            "samples": np.ones(walkers.count),
            "weight": weights,
            "energy": energies,
            "energy_squared": energies * local.energy,
            "positions_local": w * by_energy,
            "positions_log": w * by_log,
            "positions_log_energy": we * by_log,
            "orbitals_log": w * by_orbitals,
            "orbitals_log_energy": we * by_orbitals,
        }
        _add(totals, sums)
    return totals


def sample_in_rounds(
    orbitals: Orbitals, jastrow: Jastrow | None, parameters: dict[str, Any], cores: int
) -> Generator[tuple[float, Blocks], None, None]:
    """The fraction done and the blocks so far, about once a second; any of them is a valid result.

    A block is one walker's whole walk, so blocks are independent however long the autocorrelation.
    """
    wavefunction = Wavefunction(orbitals, jastrow)
    # By the system's size and not by the clock, which would make a seed's result depend on the load.
    per_round = int(np.clip(_ROUND_WORK // sum(orbitals.electrons) ** 2, *_ROUND_STEPS))
    totals: dict[str, Array] = {}
    with Crew(wavefunction, parameters["seed"], cores) as crew:
        steps = max(math.ceil(parameters["samples"] / crew.walkers), _FEWEST_STEPS)
        for done in range(0, steps, per_round):
            batches = crew.run(_measure, wavefunction, min(per_round, steps - done))
            _add(totals, {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]})
            blocks = Blocks(dict(totals), (parameters["seed"],), crew.core_seconds)
            blocks.to_record().require_finite()
            yield min(1.0, (done + per_round) / steps), blocks.regrouped(parameters["blocks"])


def sample(orbitals: Orbitals, jastrow: Jastrow | None, parameters: dict[str, Any], cores: int) -> Blocks:
    return deque(sample_in_rounds(orbitals, jastrow, parameters, cores), maxlen=1)[0][1]
