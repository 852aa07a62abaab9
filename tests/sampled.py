"""This module compares what a sampler has measured, before any response, with exact results."""

import numpy as np

from aiida_vmclagrange.analysis.jackknife import assemble, estimate
from aiida_vmclagrange.model.blocks import Corrections
from tests import exact


def measured(blocks, quantity):
    """Return the energy, or its gradient by a variable, with its error."""
    values = blocks.energies() if quantity == "energy" else blocks.gradients(quantity)
    return estimate(values, blocks.sums["weight"])


def assert_agrees(name, result, expected, expected_error=0.0):
    """Assert agreement within four error bars, and print the figures for the manual."""
    errors = np.hypot(result.error, expected_error)
    worst = np.abs((result.value - expected) / errors).max()
    print(f"{name}: size {np.abs(expected).max():.5f}, error {errors.max():.5f}, worst {worst:.1f} errors")
    assert worst < 4


def assert_b_agrees(blocks, expected):
    """Assert that B scatters about the exact one by its error bars, and that a B of zero would not.

    B has too many elements for each of them to be within four error bars.
    """
    value, error = measured(blocks, "orbitals")
    scatter, signal = (np.sqrt(np.mean((part / error) ** 2)) for part in (value - expected, expected))
    print(f"B: rms {signal:.1f} errors from zero, {scatter:.2f} from the exact one")
    assert scatter < 1.5 < signal


def assert_samples_exact(name, blocks, orbitals):
    """Assert that the energy, the biased forces and B are those of an exact case.

    This is the check for a molecule whose correction would take millions of samples to stand out from the
    noise. It says nothing of the response.
    """
    case, gradient = exact.CASES[name], measured(blocks, "positions")
    assert_agrees("energy", measured(blocks, "energy"), case["energy"])
    assert_agrees("gradient", gradient, -np.array(case["biased"]))
    assert_b_agrees(blocks, exact.exact_b(orbitals))


def result_of(blocks, orbitals):
    """Return the energy and forces as `--json` gives them, with the response solved in this process."""
    corrections = Corrections(exact.pyscf_corrections(orbitals, blocks.gradients("orbitals")))
    result = assemble(orbitals.system.symbols, blocks, corrections)
    forces = {part: found.as_json() for part, found in result.forces.items()}
    return {"energy": result.energy.as_json(), "forces": forces}
