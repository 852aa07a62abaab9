"""The lines under the table of forces."""

import pytest

from aiida_vmclagrange.cli.output import estimate_lines


def result(correction, error_bars="sampling and optimization", jastrow="small"):
    part = {"value": [[0, 0, 0], [0, correction, 0]], "error": [[1e-3] * 3] * 2}
    return {
        "symbols": ["H", "F"],
        "energy": {"value": -1.0, "error": 1e-3},
        "forces": dict.fromkeys(("biased", "correction", "unbiased"), part),
        "error_bars": error_bars,
        "method": {"jastrow": jastrow},
    }


def test_the_clearest_correction_is_explained():
    line = estimate_lines(result(-0.012))[-1]
    assert "atom 2 (F) along y" in line and "by 0.012 hartree/bohr: 12 error bars" in line


def test_noise_is_not_called_a_correction():
    assert estimate_lines(result(0.003))[-1].startswith("No correction")


@pytest.mark.parametrize(("jastrow", "said"), [("small", True), ("none", False)])
def test_error_bars_of_the_sampling_alone_are_named_where_that_matters(jastrow, said):
    assert ("sampling alone" in estimate_lines(result(0, "sampling alone", jastrow))[-1]) == said
