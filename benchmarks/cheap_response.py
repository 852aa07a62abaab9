"""This module gives the forces of several runs on the same orbitals, from one response."""

import numpy as np

from aiida_vmclagrange.analysis.jackknife import assemble
from aiida_vmclagrange.engines.pyscf.response.z_vector import respond
from aiida_vmclagrange.model.blocks import Blocks, Corrections
from aiida_vmclagrange.model.forces import Forces
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.parameters import ResponseParameters, ScfParameters


def assembled(orbitals: Orbitals, runs: list[Blocks]) -> list[Forces]:
    """Return the forces of each run. The solves are coarse, which is enough to compare the runs' noise."""
    gradients = np.concatenate([blocks.gradients("orbitals") for blocks in runs])
    arrays = respond(orbitals, gradients, ScfParameters(), ResponseParameters(coarse=True)).to_record().arrays
    parts = np.split(np.arange(len(gradients)), np.cumsum([len(blocks) for blocks in runs])[:-1])
    return [
        assemble(orbitals.system.symbols, blocks, Corrections(**{name: arrays[name][own] for name in arrays}))
        for blocks, own in zip(runs, parts, strict=True)
    ]
