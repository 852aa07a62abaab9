"""The response's fast kernel against its plain twin, PySCF's own."""

import numpy as np
import pytest

from aiida_vmclagrange.engines.pyscf.response.cpks import CpksEquations
from aiida_vmclagrange.engines.pyscf.scf.mean_field import fitted_field, mean_field
from aiida_vmclagrange.model.parameters import ScfParameters
from tests import exact


@pytest.mark.parametrize(
    ("xc", "charge", "spin"),
    [("lda", 0, 0), ("pbe0", 0, 0), ("hf", 0, 0), ("lda", 1, 1), ("b3lyp", 1, 1), ("pbe", 2, 2)],
)
@pytest.mark.parametrize("make_field", [mean_field, fitted_field])
def test_induced_field_equals_pyscfs(xc, charge, spin, make_field):
    system = exact.make_system(["H"] * 4, [[0, 0, 0], [0.8, 0.1, 0], [0.3, 1.2, 0.6], [1.0, 1.4, 0.9]])
    parameters = ScfParameters(xc, charge, spin, grid_level=0)
    equations = CpksEquations(exact.solve(system, parameters), make_field(system, parameters))
    spins, rng = equations.spins, np.random.default_rng(0)
    changes = [rng.normal(size=(3, *s.occupied.shape)) for s in spins]
    halves = np.array([equations.filling * c @ s.occupied.T for s, c in zip(spins, changes, strict=True)])
    fields = equations.field.gen_response(hermi=1)(np.squeeze(halves + halves.swapaxes(2, 3)))
    by_spin = np.reshape(fields, halves.shape)
    expected = equations.flatten([s.mixed(field) for s, field in zip(spins, by_spin, strict=True)])
    np.testing.assert_allclose(equations._induced(changes), expected, atol=1e-8)
