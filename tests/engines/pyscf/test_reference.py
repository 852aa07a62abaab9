"""These tests check that the reference methods' forces are the slopes of their energies."""

from dataclasses import replace

import numpy as np
import pytest
from pyscf import cc, gto, scf

from aiida_vmclagrange.engines.pyscf.reference.methods import reference_forces
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.basis.library import shells_from_pyscf
from aiida_vmclagrange.formats.basis.reference import reference_basis
from aiida_vmclagrange.model.basis import Ecp
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.reference import PAPER_METHODS, ReferenceParameters, method_key

BENT = np.array([[0.0, 0.1, 0.0], [1.9, 0.0, 0.2], [-0.6, 1.8, 0.0]])
DIRECTION = np.array([[0.3, -0.2, 0.1], [0.7, 0.1, -0.3], [-0.2, 0.5, 0.1]])
LADDER = ["hf", "mp2", "ccsd", "ccsd_t"]
STEP = 2e-3


def small_system(symbols, name="6-31g"):
    basis = {symbol: shells_from_pyscf(gto.basis.load(name, symbol)) for symbol in symbols}
    return System.build(symbols, BENT, None, basis, dict.fromkeys(symbols, Ecp(0, (), ())))


def run(system, methods, **changes):
    parameters = {"methods": methods, "charge": 0, "spin": 0, "frozen_core": True, "grid_level": 1}
    return {
        result.method: result
        for result in reference_forces(system, ReferenceParameters(**parameters | changes))
    }


@pytest.mark.parametrize(
    ("symbols", "scale", "methods", "changes"),
    [
        ("O H H", 1, [*(key for key in PAPER_METHODS if key not in LADDER), "ri_mp2", *LADDER], {}),
        ("O H H", 1, ["ri_mp2", *LADDER], {"frozen_core": False}),
        ("N H H", 1, ["pbe0_d3bj", *LADDER], {"spin": 1}),
        ("Be He He", 3.5, ["pbe", "pbe_d3bj"], {}),
    ],
)
def test_forces_are_the_slope_of_the_energy(symbols, scale, methods, changes):
    system = small_system(symbols.split())
    ahead, here, behind = (
        run(replace(system, positions=scale * BENT + sign * STEP * DIRECTION), methods, **changes)
        for sign in (1, 0, -1)
    )
    along = {method: np.sum(here[method].forces * DIRECTION) for method in methods}
    for method in methods:
        slope = (ahead[method].energy - behind[method].energy) / (2 * STEP)
        assert along[method] == pytest.approx(-slope, abs=2e-6), method
    # The term that the last method adds is far above that tolerance, so leaving it out would show.
    assert abs(along[methods[-1]] - along[methods[-2]]) > 2e-5


def test_fitting_hardly_changes_mp2():
    found = run(small_system(list("OHH"), "cc-pvdz"), ["hf", "mp2", "ri_mp2"])
    assert found["ri_mp2"].energy == pytest.approx(found["mp2"].energy, abs=3e-4)
    np.testing.assert_allclose(found["ri_mp2"].forces, found["mp2"].forces, atol=1e-4)
    assert np.abs(found["ri_mp2"].forces - found["hf"].forces).max() > 1e-2


def test_frozen_core_and_diagnostics():
    mole = gto.M(atom=list(zip("OHH", BENT, strict=True)), unit="bohr", basis="6-31g", verbose=0)
    plain = cc.CCSD(scf.RHF(mole).run(), frozen=1).run()
    result = run(small_system(list("OHH")), ["ccsd"])["ccsd"]
    assert result.energy == pytest.approx(plain.e_tot, abs=1e-6)
    assert result.diagnostics["t1"] == pytest.approx(np.linalg.norm(plain.t1) / np.sqrt(8), rel=1e-3)
    assert result.diagnostics["d1"] == pytest.approx(np.linalg.norm(plain.t1, 2), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "element", "core"),
    [("cc-pVDZ", "Cl", 0), ("ccecp-cc-pvdz", "Cl", 10), ("def2-qzvppd", "C", 0), ("def2-svp", "I", 28)],
)
def test_a_basis_comes_with_its_core(name, element, core):
    assert reference_basis(name, [element])[1][element].core_electrons == core


def test_unknown_names_are_refused():
    assert method_key("CCSD(T)") == method_key("ccsd_t") == "ccsd_t"
    with pytest.raises(InputError, match="Unknown reference method"):
        method_key("ccsdt")
    with pytest.raises(InputError, match="Unknown reference basis"):
        reference_basis("H S\n1.0 1.0", ["H"])
    with pytest.raises(InputError, match="no functions for I"):
        reference_basis("cc-pvdz", ["I"])
