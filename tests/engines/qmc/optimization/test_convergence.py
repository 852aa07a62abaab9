"""An optimisation that diverges is given up. The figures are from Cl2 at 4.4 bohr, with the large factor."""

import pytest

from aiida_vmclagrange.engines.qmc.optimization.convergence import (
    Iteration,
    SampleSchedule,
    check_not_diverged,
)
from aiida_vmclagrange.errors import OptimizationDiverged
from aiida_vmclagrange.model.parameters import OptimizeParameters

FIRST = Iteration(-29.180, 0.035, 28.0, 0.36, 0.17, 2560)
BEST = Iteration(-29.861, 0.0015, 11.2, 9.8e-4, 5.7e-4, 276_990)
A_LITTLE_HIGHER = Iteration(-29.856, 0.0013, 14.8, 1.8e-3, 5.9e-4, 384_640)
OVERSHOT = Iteration(-29.838, 0.0022, 19.8, 4.9e-3, 1.3e-3, 344_960)
WITH_AN_OUTLIER = Iteration(-29.475, 0.33, 7.4, 0.011, 276_390, 187_900)


def test_a_rise_from_the_best_energy_is_divergence_though_it_stays_below_the_first():
    check_not_diverged([FIRST, BEST, A_LITTLE_HIGHER])
    with pytest.raises(OptimizationDiverged, match=r"from -29\.86\d to -29\.838"):
        check_not_diverged([FIRST, BEST, OVERSHOT])


def test_an_outlier_does_not_make_the_next_iteration_endless():
    schedule = SampleSchedule(OptimizeParameters(force_error=1e-3), 1225)
    assert BEST.samples < schedule.samples_after(BEST) < schedule.samples_after(WITH_AN_OUTLIER) < 1e7


def test_a_variance_that_explodes_is_divergence_though_many_samples_hide_it():
    """These figures are from Li2O. The iteration after the last would have taken 6 million samples."""
    first, best = (
        Iteration(-15.639, 0.065, 19, 1.3, 0.15, 1024),
        Iteration(-16.480, 0.0035, 9, 2e-3, 2e-3, 43_520),
    )
    check_not_diverged([first, best, Iteration(-16.476, 0.0065, 2.2, 4e-3, 0.11, 16_128)])
    with pytest.raises(OptimizationDiverged):
        check_not_diverged([first, best, Iteration(-16.100, 0.38, 2.6, 4e-3, 9e6, 322_560)])
