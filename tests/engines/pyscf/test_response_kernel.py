"""This test compares the response's fast kernel with PySCF's own."""

import numpy as np
import pytest

from aiida_vmclagrange.engines.pyscf.response.cpks import CpksEquations
from aiida_vmclagrange.engines.pyscf.scf.mean_field import fitted_mean_field, molecule_mean_field
from aiida_vmclagrange.model.parameters import ScfParameters
from tests import exact


@pytest.mark.parametrize(
    ("xc", "charge", "spin"),
    [("lda", 0, 0), ("pbe0", 0, 0), ("hf", 0, 0), ("lda", 1, 1), ("b3lyp", 1, 1), ("pbe", 2, 2)],
)
@pytest.mark.parametrize("build", [molecule_mean_field, fitted_mean_field])
def test_induced_field_equals_pyscfs(xc, charge, spin, build):
    system = exact.make_system(["H"] * 4, [[0, 0, 0], [0.8, 0.1, 0], [0.3, 1.2, 0.6], [1.0, 1.4, 0.9]])
    parameters = ScfParameters(xc, charge, spin, grid_level=0)
    equations = CpksEquations(exact.solve(system, parameters), build(system, parameters))
    spins, rng = equations.spins, np.random.default_rng(0)
    changes = [rng.normal(size=(3, *s.occupied.shape)) for s in spins]
    halves = np.array([equations.occupation * c @ s.occupied.T for s, c in zip(spins, changes, strict=True)])
    potentials = equations.mean_field.gen_response(hermi=1)(np.squeeze(halves + halves.swapaxes(2, 3)))
    by_spin = np.reshape(potentials, halves.shape)
    expected = equations.flatten(
        [s.virtual_occupied(matrix) for s, matrix in zip(spins, by_spin, strict=True)]
    )
    np.testing.assert_allclose(equations._induced(changes), expected, atol=1e-8)
