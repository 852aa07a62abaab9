"""The run that measures energy, forces and B."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from aiida_vmclagrange.engines.vmc.crew import Crew
from aiida_vmclagrange.engines.vmc.walkers import Walkers
from aiida_vmclagrange.engines.vmc.wavefunction import Wavefunction
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.record import Array

_STEPS_PER_ROUND = 200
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


def sample(
    orbitals: Orbitals,
    jastrow: Jastrow | None,
    parameters: dict[str, Any],
    cores: int,
    progress: Callable[[float], None] = lambda _: None,
) -> Blocks:
    """A block is one walker's whole walk, so blocks are independent however long the autocorrelation."""
    wavefunction = Wavefunction(orbitals, jastrow)
    totals: dict[str, Array] = {}
    with Crew(wavefunction, parameters["seed"], cores) as crew:
        steps = max(math.ceil(parameters["samples"] / crew.walkers), _FEWEST_STEPS)
        for done in range(0, steps, _STEPS_PER_ROUND):
            progress(done / steps)
            batches = crew.run(_measure, wavefunction, min(_STEPS_PER_ROUND, steps - done))
            _add(totals, {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]})
            Blocks(totals).to_record().require_finite()
    return Blocks(totals, (parameters["seed"],), crew.core_seconds).regrouped(parameters["blocks"])
