"""These tests show that no ceiling lets `assert_exact` pass a result that could lack its correction."""

import numpy as np
import pytest

from tests import exact
from tests.running import H2, assert_exact

CASE = exact.CASES[H2]


def check(correction_error, **values):
    """Check the exact result with these values changed, and with error bars that hide the correction."""
    errors = {"biased": 1e-2, "correction": correction_error, "unbiased": 1e-2}
    forces = {part: {"value": values.get(part, CASE[part]), "error": error} for part, error in errors.items()}
    assert_exact({"energy": {"value": CASE["energy"], "error": 1e-4}, "forces": forces}, ceiling=1.0)


def test_a_correction_that_stands_out_from_its_own_noise_is_enough():
    check(2e-4)


@pytest.mark.parametrize(
    ("correction_error", "values", "cause"),
    [
        (1e-3, {}, "would pass without the correction"),
        (2e-4, {"correction": np.zeros((2, 3)), "unbiased": CASE["biased"]}, "'correction': "),
        (2e-4, {"unbiased": CASE["biased"]}, "lack the correction"),
    ],
    ids=["noisy", "zero", "not added"],
)
def test_a_correction_that_is_hidden_or_missing_fails(correction_error, values, cause):
    with pytest.raises(AssertionError, match=cause):
        check(correction_error, **values)
