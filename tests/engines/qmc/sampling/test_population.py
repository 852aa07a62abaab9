"""Weights, branching and forward walking are right for given local energies."""

import numpy as np
import pytest

from aiida_vmclagrange.engines.qmc.sampling.forward_walking import Ancestor, ForwardWalk
from aiida_vmclagrange.engines.qmc.sampling.population import Population
from aiida_vmclagrange.errors import PopulationUnstable

COUNT, TIME_STEP, CUT = 32, 0.2, 2.0


def population(memory=5):
    return Population(np.ones(COUNT), 0.0, CUT, memory)


def test_pure_weights_give_the_history_term_of_the_vd_estimator():
    """In that estimator each walker carries the history of one sample's dE_L/dx, and hands it on."""
    rng, own, horizon = np.random.default_rng(0), population(), 12
    forward, derivative = ForwardWalk(horizon), rng.normal(size=COUNT)
    history, term, branchings = None, 0.0, 0
    while not forward.ready:
        energies = rng.normal(size=COUNT)
        energies[0] = 2 * CUT
        deviation = np.clip(energies, -CUT, CUT)
        generation = own.reweight(energies[None], TIME_STEP)
        if history is None:
            assert not generation.is_uncut.all()
            history, share = -TIME_STEP * derivative * (np.abs(energies) < CUT), 0.5
        term += (
            share
            * generation.weights
            @ ((deviation - np.average(deviation, weights=generation.weights)) * history)
        )
        if (parents := own.branch(rng)) is not None:
            history, branchings = history[parents], branchings + 1
        forward.add(Ancestor(None, generation, parents))
        share = 1.0
    first, forward_weights = forward.ready[0]
    assert branchings >= 2 and abs(term) > 0.1
    assert first.generation.weights @ ((forward_weights - 1) * derivative) == pytest.approx(term)


def test_a_walker_has_as_many_children_as_its_weight_asks_for():
    rng, weights = np.random.default_rng(0), np.linspace(0.05, 1.95, COUNT)
    children = [np.bincount(Population(weights, 0, CUT, 1).branch(rng), minlength=COUNT) for _ in range(2000)]
    assert np.abs(children - weights).max() < 1
    assert np.mean(children, axis=0) == pytest.approx(weights, abs=4 * 0.5 / 2000**0.5)
    assert population().branch(rng) is None


@pytest.mark.parametrize(("memory", "is_biased"), [(30, False), (1, True)])
def test_undoing_the_control_takes_the_bias_from_a_tiny_population(memory, is_biased):
    """Two walkers hop between two energies. The largest eigenvector of that process is known."""
    rng, levels, leaving = np.random.default_rng(0), np.array([-0.5, 0.5]), 0.15
    half = np.diag(np.exp(-TIME_STEP * levels / 2))
    state = np.linalg.eigh(half @ np.array([[1 - leaving, leaving], [leaving, 1 - leaving]]) @ half)[1][:, -1]
    own, places, rows = Population(np.ones(2), 0.0, CUT, memory), np.array([0, 1]), []
    for hops in rng.random((60_000, 2)) < leaving:
        places = places ^ hops
        generation = own.reweight(levels[places][None], TIME_STEP)
        rows.append((generation.growth, generation.growth * generation.energy))
        places = places if (parents := own.branch(rng)) is None else places[parents]
    weights, energies = np.reshape(rows, (60, -1, 2)).sum(axis=1).T
    mean = energies.sum() / weights.sum()
    error = np.linalg.norm(energies - mean * weights) / weights.sum()
    assert error < 6e-3
    assert (abs(mean - levels @ state / state.sum()) > 4 * error) == is_biased


@pytest.mark.parametrize(
    ("stuck", "energy", "fate"),
    [(1, -50.0, "exploded, with"), (COUNT, 50.0, "died, with"), (1, np.nan, "died, since")],
)
def test_a_population_that_is_lost_is_caught(stuck, energy, fate):
    rng, own, energies = np.random.default_rng(0), population(), np.zeros(COUNT)
    energies[:stuck] = energy
    with pytest.raises(PopulationUnstable, match=fate):
        for _ in range(100):
            own.reweight(energies[None], TIME_STEP)
            energies = energies if (parents := own.branch(rng)) is None else energies[parents]
