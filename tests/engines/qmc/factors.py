"""This module makes Jastrow factors with random parameters, so that no term vanishes by being optimal."""

import numpy as np

from aiida_vmclagrange.model.jastrow import Jastrow


def start_of(system, size, form, four_body=True):
    """Return the start of an optimisation. `form` is `dtn`, or the two-body form of the paper's factor."""
    if form != "dtn":
        return Jastrow.initial(system.symbols, size, form, four_body)
    start = Jastrow.initial_dtn(system.symbols, size, four_body)
    return start.placed_on(system.symbols, system.cell is not None)


def random_jastrow(system, size, form, four_body=True, scale=0.03):
    start = start_of(system, size, form, four_body)
    vector = start.free_vector()
    return start.with_free_vector(vector + np.random.default_rng(0).normal(scale=scale, size=len(vector)))
