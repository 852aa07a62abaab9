"""These tests check the fit and its verdicts on a Morse curve with known noise."""

from collections import Counter

import numpy as np
import pytest
from ase import Atoms

from aiida_vmclagrange.analysis.coordinates import line, scaled
from aiida_vmclagrange.analysis.slope import compare_with_slope, independent_scan
from aiida_vmclagrange.errors import InputError

BONDS = np.linspace(3.3, 4.5, 7)
BIAS = 3e-3
REPEATS = 200


def morse(depth, stiffness, bond, at):
    decay = np.exp(-stiffness * (at - bond))
    return depth * (1 - decay) ** 2 - 30, -2 * depth * stiffness * (1 - decay) * decay


def noisy_scan(random, energy_error, *, flaw=0.0, correlation=0.0, at=BONDS):
    """The SCF curve is too deep and too long, as LDA's is. `flaw` spoils the unbiased force."""
    energy, force = morse(0.09, 1.06, 3.76, at)
    errors = energy_error * np.array([1.0, 3.0, 3.0])
    correlations = np.array([[1, correlation, correlation], [correlation, 1, 0.9], [correlation, 0.9, 1]])
    covariance = correlations * np.outer(errors, errors)
    values = np.column_stack([energy, force + BIAS, force + flaw])
    values += random.multivariate_normal(np.zeros(3), covariance, len(at))
    return independent_scan(at, -1.0, morse(0.12, 0.92, 3.80, at)[0], values, [covariance] * len(at))


def repeated(repeats=REPEATS, **options):
    random = np.random.default_rng(0)
    return [compare_with_slope(noisy_scan(random, **options), "force") for _ in range(repeats)]


@pytest.mark.parametrize(("energy_error", "correlation"), [(2e-4, 0.0), (2e-4, 0.7), (1e-5, 0.0)])
def test_right_forces_give_an_honest_chi_squared(energy_error, correlation):
    results = repeated(energy_error=energy_error, correlation=correlation)
    tests = [result["tests"]["unbiased"] for result in results]
    freedom = sum(test["degrees_of_freedom"] for test in tests)
    assert abs(sum(test["chi_squared"] for test in tests) - freedom) < 4 * np.sqrt(2 * freedom)
    # Of 200 scans, 2 +- 1.4 fail by chance.
    assert Counter(result["verdict"] for result in results)["failed"] <= 7
    for part, expected in (("biased", BIAS), ("unbiased", 0.0)):
        offsets = [result["tests"][part]["offset"] for result in results]
        scores = np.array([(offset["value"] - expected) / offset["error"] for offset in offsets])
        assert abs(np.mean(scores**2) - 1) < 4 * np.sqrt(2 / REPEATS)


@pytest.mark.parametrize(
    ("options", "verdict"),
    [
        ({"energy_error": 1e-4}, "confirmed"),
        ({"energy_error": 1e-2}, "undecided"),
        ({"energy_error": 1e-4, "flaw": BIAS}, "failed"),
        ({"energy_error": 1e-4, "flaw": -BIAS}, "failed"),
        ({"energy_error": 1e-7, "at": np.linspace(2.6, 6.5, 5)}, "undecided"),
    ],
)
def test_verdicts(options, verdict):
    assert Counter(result["verdict"] for result in repeated(20, **options))[verdict] >= 17


def test_the_slope_comes_from_the_energies_alone():
    results = repeated(50, energy_error=2e-4, flaw=10 * BIAS)
    slopes = [result["points"]["slope"] for result in results]
    scores = [(slope["value"] - morse(0.09, 1.06, 3.76, BONDS)[1]) / slope["error"] for slope in slopes]
    assert np.sqrt(np.mean(np.square(scores))) < 1.5


def test_the_mismatch_grows_with_the_bias():
    (result,) = repeated(1, energy_error=2e-5)
    for part, bias in (("biased", BIAS), ("unbiased", 0.0)):
        assert result["tests"][part]["mismatch"] == pytest.approx(bias * (BONDS - BONDS.mean()), abs=4 * 3e-5)


TRIANGLE = Atoms("OHH", [[0, 0, 0], [0.6, 0.8, 0], [-0.9, 0.3, 0.2]])


@pytest.mark.parametrize(
    ("kind", "numbers", "measure"),
    [
        ("bond", [1, 2], lambda atoms: atoms.get_distance(0, 1)),
        ("displacement", [3], lambda atoms: atoms.positions[2, 0] + 0.9),
        ("fragment", [2, 3], lambda atoms: np.linalg.norm(atoms.positions[1:].mean(axis=0))),
    ],
)
def test_a_line_moves_its_coordinate_and_projects_on_it(kind, numbers, measure):
    path = line(TRIANGLE, kind, numbers)
    moved = path.at(TRIANGLE, 0.25)
    assert measure(moved) == pytest.approx(path.start + 0.25)
    assert moved.positions - TRIANGLE.positions == pytest.approx(0.25 * path.projection(3))


def test_a_bond_in_a_crystal_is_the_shortest_image():
    crystal = Atoms("HH", [[0.2, 0, 0], [3.4, 0, 0]], cell=[4, 4, 4], pbc=True)
    path = line(crystal, "bond", [1, 2])
    assert (path.start, *path.direction) == pytest.approx((0.8, -1, 0, 0))
    assert scaled(crystal, 1.1).get_volume() == pytest.approx(1.1 * 64)
    assert scaled(crystal, 1.1).get_scaled_positions() == pytest.approx(crystal.get_scaled_positions())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("bond", [0, 1]), "no atom 0"),
        (("bond", [2, 2]), "twice"),
        (("fragment", [1, 2, 3]), "fragment of some atoms"),
        (("displacement", [1], [0, 0, 0]), "not all zero"),
    ],
)
def test_a_line_that_makes_no_sense_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        line(TRIANGLE, *arguments)
