"""This benchmark compares the error bars from CP2K's coarse solves with the scatter over many seeds.

    python benchmarks/response_scatter.py BINARY H2O 24

All seeds sample one wavefunction, in two rounds each, and one job solves for all their blocks. PySCF gives
the tight solves: for the value, and for every block to compare with.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm
from response_cost import metered_code, run

from aiida_vmclagrange.analysis.coarse_response import HALVES, joined_rounds, shifted_to_tight
from aiida_vmclagrange.analysis.jackknife import assemble
from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.client.profile import open_profile
from aiida_vmclagrange.data.records import BlocksData
from aiida_vmclagrange.engines.pyscf.response.z_vector import respond
from aiida_vmclagrange.engines.qmc.sample import sample
from aiida_vmclagrange.model.blocks import Blocks, Corrections
from aiida_vmclagrange.model.forces import Forces
from aiida_vmclagrange.model.parameters import ResponseParameters, SampleParameters, ScfParameters
from aiida_vmclagrange.workflows.readout.provenance import jobs_of

MOST = 32
# The samples and the blocks of a main round, and of a short one after it.
ROUNDS = (16000, 26), (4000, 6)


def split(forces: Any, parts: list[Blocks]) -> list[Corrections]:
    return [Corrections(own) for own in np.split(forces, np.cumsum([len(part) for part in parts])[:-1])]


def gradients(parts: list[Blocks]) -> Any:
    return np.concatenate([part.gradients("orbitals") for part in parts])


def scatter(results: list[Forces]) -> float:
    values, errors = np.swapaxes([result.forces["unbiased"] for result in results], 0, 1)
    return float(np.sqrt(np.mean(values.var(axis=0, ddof=1) / np.mean(errors**2, axis=0))))


def measure(binary: str, name: str, seeds: int, folder: Path) -> None:
    node = run(name, metered_code(None, folder), force_error=1.0)
    orbitals, jastrow = node.outputs.orbitals.get_model(), node.outputs.jastrow.get_model()
    rounds = [
        sample(orbitals, jastrow, SampleParameters(samples=samples, blocks=MOST, seed=seed), 1).regrouped(
            count
        )
        for seed, (samples, count) in enumerate(ROUNDS * seeds, start=1)
    ]
    builder = jobs_of(node, "response")[0].caller.get_builder_restart()
    builder.code = metered_code(binary, folder)
    builder.blocks = BlocksData.holding(Blocks.from_orbital_gradients(gradients(rounds)))
    builder.parameters = orm.Dict(ResponseParameters(coarse=True).to_parameters())
    solved = list(
        zip(rounds, split(run_here(builder).outputs.corrections.get_model().forces, rounds), strict=True)
    )
    runs, coarse = zip(
        *(joined_rounds(solved[start : start + 2], MOST) for start in range(0, len(solved), 2)), strict=True
    )

    def tight(parts: list[Blocks]) -> list[Corrections]:
        return split(respond(orbitals, gradients(parts), ScfParameters(), ResponseParameters()).forces, parts)

    values = map(shifted_to_tight, runs, coarse, tight([blocks.regrouped(HALVES) for blocks in runs]))
    for title, corrections in {"coarse": values, "tight": tight(list(runs))}.items():
        results = [assemble(orbitals.system.symbols, *pair) for pair in zip(runs, corrections, strict=True)]
        print(f"Error bars from {title} solves: the scatter is {scatter(results):.2f} of them.")


if __name__ == "__main__":
    open_profile(None, print)
    with tempfile.TemporaryDirectory() as scratch:
        measure(sys.argv[1], sys.argv[2], int(sys.argv[3]), Path(scratch))
