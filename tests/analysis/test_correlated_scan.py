"""These tests scan a Morse curve with noise like that of correlated sampling."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from aiida_vmclagrange.analysis.correlated_scan import correlated_scan, neighbours_of
from aiida_vmclagrange.analysis.slope import compare_with_slope
from tests.analysis.test_slope import BIAS, morse

BONDS, REPEATS = np.linspace(3.4, 4.2, 5), 200


def noisy_scan(random, noise, flaw=0.0):
    """Return a scan in which the unbiased force and the correction each have the error bar `noise`."""
    (energy, force), means, covariances = morse(0.09, 1.06, 3.76, BONDS), [], []
    for point in range(len(BONDS)):
        others = neighbours_of(point, len(BONDS))
        steps = BONDS[others] - BONDS[point]
        # The columns are the sources of noise: the unbiased force, the correction, and what is not linear in
        # the step.
        factors = noise * np.array([[1, -1, 0], [1, 0, 0], *([-step, 0, step**2] for step in steps)])
        exact = np.array([force[point] + BIAS, force[point] + flaw, *(energy[others] - energy[point])])
        means.append(exact + factors @ random.normal(size=3))
        covariances.append(factors @ factors.T)
    return correlated_scan(BONDS, -1.0, morse(0.12, 0.92, 3.80, BONDS)[0], means, covariances)


def repeated(repeats, noise, flaw=0.0):
    random = np.random.default_rng(0)
    return [compare_with_slope(noisy_scan(random, noise, flaw), "force") for _ in range(repeats)]


def test_without_noise_the_energies_are_those_about_their_mean():
    energy = morse(0.09, 1.06, 3.76, BONDS)[0]
    assert noisy_scan(np.random.default_rng(0), 0.0).values[:, 0] == pytest.approx(energy - energy.mean())


def test_the_errors_are_honest_and_smaller_than_those_of_any_force():
    noise = 1e-2
    results = repeated(REPEATS, noise)
    for part, expected in (("biased", BIAS), ("unbiased", 0.0)):
        offsets = [result["tests"][part]["offset"] for result in results]
        scores = np.array([(offset["value"] - expected) / offset["error"] for offset in offsets])
        assert abs(np.mean(scores**2) - 1) < 4 * np.sqrt(2 / REPEATS)
        mismatch, error = (
            np.array([result["tests"][part][key] for result in results])
            for key in ("mismatch", "mismatch_error")
        )
        assert mismatch.std(axis=0) == pytest.approx(error[0], rel=4 / np.sqrt(2 * REPEATS))
    assert offsets[0]["error"] < noise / 10


@pytest.mark.parametrize(
    ("noise", "flaw", "verdict"),
    [
        (1e-3, 0.0, "confirmed"),
        (1e-6, 0.0, "confirmed"),
        (1e-2, 0.0, "undecided"),
        (1e-3, BIAS / 3, "failed"),
    ],
)
def test_verdicts(noise, flaw, verdict):
    assert Counter(result["verdict"] for result in repeated(20, noise, flaw))[verdict] >= 17


def test_a_missing_allowance_would_show():
    scan = replace(
        noisy_scan(np.random.default_rng(0), 1e-6), allowance=1e-14 * np.eye(15).reshape(5, 3, 5, 3)
    )
    assert compare_with_slope(scan, "force")["verdict"] != "confirmed"
