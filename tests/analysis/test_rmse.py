"""These tests check the RMSE and its error bars on differences and noise that are known."""

import numpy as np
import pytest

from aiida_vmclagrange.analysis.rmse import Labels, compare_methods, rmse

FRAMES, COMPONENTS, REPEATS = 12, 9, 400


@pytest.mark.parametrize("noisy_reference", [False, True])
def test_denoising_recovers_the_true_rmse_within_honest_errors(noisy_reference):
    random = np.random.default_rng(0)
    truth = random.normal(size=(FRAMES, COMPONENTS))
    mixing = 0.25 * random.normal(size=(COMPONENTS, COMPONENTS))
    covariances = np.array([mixing.T @ mixing] * FRAMES)

    def sampled(mean):
        return Labels(mean + random.normal(size=truth.shape) @ mixing, covariances)

    results = [
        rmse(sampled(truth), sampled(0 * truth) if noisy_reference else Labels(0 * truth))
        for _ in range(REPEATS)
    ]
    for name, unbiased in (("denoised", True), ("rmse", False)):
        values, errors = (np.array([result[name][key] for result in results]) for key in ("value", "error"))
        score = (np.mean(values**2) - np.mean(truth**2)) / np.std(values**2) * np.sqrt(REPEATS)
        assert (abs(score) < 4) == unbiased
        assert errors.mean() / values.std() == pytest.approx(1, abs=4 / np.sqrt(2 * REPEATS))


def test_noise_alone_leaves_nothing_and_keeps_an_error_bar():
    result = rmse(Labels(np.full((1, 3), 0.5), np.eye(3)[None]), Labels(np.zeros((1, 3))))
    assert result["denoised"]["value"] == 0 < result["denoised"]["error"]
    assert result["frame_error"] is None


def test_table_and_pairs():
    methods = {name: Labels(np.array([[3.0, 3.0], [0.0, 0.0]]) * k) for k, name in enumerate("abc")}
    result = compare_methods(methods, "b")
    assert [row["method"] for row in result["rows"]] == ["a", "c"]
    assert result["rows"][0]["rmse"] == {"value": pytest.approx(np.sqrt(4.5)), "error": 0}
    assert result["rows"][0]["by_frame"] == [3, 0]
    assert result["pairwise"]["rmse"][0] == pytest.approx(np.sqrt(4.5) * np.arange(3))
