"""These tests use a made-up linear response, whose coarse form has an error of known size."""

import numpy as np
import pytest

from aiida_vmclagrange.analysis.coarse_response import (
    HALVES,
    MAX_COARSE_ERROR,
    coarse_error,
    joined_rounds,
    shifted_to_tight,
)
from aiida_vmclagrange.analysis.jackknife import assemble
from aiida_vmclagrange.model.blocks import Blocks, Corrections

ATOMS, SIZE = 6, 40
SYMBOLS = ("H",) * ATOMS
TIGHT, GRID = np.random.default_rng(0).normal(size=(2, SIZE, ATOMS, 3)) / np.sqrt(SIZE)
EXACT = TIGHT.sum(axis=0)


def sampled(rng, count, length):
    """B is 1 plus noise. The biased force is noise that cancels half of the correction's."""
    noise = rng.normal(size=(count, SIZE)) / np.sqrt(length)
    gradient = np.tensordot(noise, TIGHT, 1) / 2 + rng.normal(size=(count, ATOMS, 3)) / np.sqrt(length)
    sums = Blocks.from_orbital_gradients(1 + noise).sums
    sums |= {"positions_local": gradient, "positions_log": 0 * gradient, "positions_log_energy": 0 * gradient}
    return Blocks({name: length * values for name, values in sums.items()})


def solved(blocks, size=0.0):
    return Corrections(np.tensordot(blocks.gradients("orbitals"), TIGHT + size * GRID, 1))


def run(seed, size):
    """Sample three rounds. Return the provisional and final forces, and the coarse solves' error."""
    rng = np.random.default_rng(seed)
    rounds = [sampled(rng, *shape) for shape in ((32, 10), (30, 150), (5, 200))]
    blocks, coarse = joined_rounds([(own, solved(own, size)) for own in rounds], 32)
    tight, provisional = solved(blocks.regrouped(HALVES)), assemble(SYMBOLS, blocks, coarse)
    final = assemble(SYMBOLS, blocks, shifted_to_tight(blocks, coarse, tight))
    return provisional, final, coarse_error(blocks, coarse, tight, provisional)


def scatter(results):
    """Return the RMS distance of the results from the exact forces, in error bars."""
    unbiased = [result.forces["unbiased"] for result in results]
    return np.sqrt(np.mean([((found.value - EXACT) / found.error) ** 2 for found in unbiased]))


def test_the_error_bars_are_honest_and_the_coarse_value_would_show():
    provisional, final, _ = zip(*(run(seed, 0.2) for seed in range(60)), strict=True)
    assert 0.9 < scatter(final) < 1.12 < 5 < scatter(provisional)


def test_joined_rounds_keep_each_block_with_its_correction():
    rng = np.random.default_rng(1)
    rounds = [sampled(rng, 32, 10), sampled(rng, 30, 150), sampled(rng, 1, 100)]
    blocks, corrections = joined_rounds([(own, solved(own)) for own in rounds], 32)
    assert 28 <= len(blocks) <= 32 and blocks.samples == 4920
    np.testing.assert_allclose(corrections.forces, solved(blocks).forces, atol=1e-12)


@pytest.mark.parametrize(("size", "passes"), [(0.0, 1), (0.2, 1), (0.7, 0)])
def test_the_halves_measure_the_flaw(size, passes):
    flaws = np.array([run(seed, size)[2] for seed in range(40)])
    # The unbiased noise has a variance of 1/4 + 1, and the flaw adds its own.
    assert np.sqrt(np.mean(flaws**2)) == pytest.approx(size / np.sqrt(1.25 + size**2), rel=0.15, abs=1e-9)
    assert np.mean(flaws <= MAX_COARSE_ERROR) == pytest.approx(passes, abs=0.15)


def test_a_useless_response_is_seen_even_if_the_halves_happen_to_agree():
    blocks = sampled(np.random.default_rng(3), 16, 100)
    twin = Blocks(blocks.sums | {"orbitals_local": 1.001 * blocks.sums["orbitals_local"]})
    blocks = Blocks.concatenate([blocks, twin])
    coarse, tight = solved(blocks, 5.0), solved(blocks.regrouped(HALVES))
    assert coarse_error(blocks, coarse, tight, assemble(SYMBOLS, blocks, coarse)) > 0.9


def test_a_flaw_in_the_pressure_alone_is_seen():
    blocks = sampled(np.random.default_rng(2), 32, 100)
    volume = {
        name.replace("positions", "volume"): v[:, 0, 0] for name, v in blocks.sums.items() if "pos" in name
    }
    blocks = Blocks(blocks.sums | volume)
    forces, halves = solved(blocks).forces, solved(blocks.regrouped(HALVES)).forces
    coarse, tight = Corrections(forces, forces[:, 0, 0]), Corrections(halves, halves[:, 0, 0] + [0.1, -0.1])
    assert coarse_error(blocks, coarse, tight, assemble(SYMBOLS, blocks, coarse)) > 1
