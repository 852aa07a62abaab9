"""A basis and an ECP must be made for the same core."""

from pathlib import Path

import pyscf
import pytest

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.workflows.inputs.checks import load_basis_and_ecp
from aiida_vmclagrange.workflows.inputs.protocols import resolve

SHIPPED = Path(pyscf.__file__).parent / "gto" / "basis"
NEON, HELIUM = SHIPPED / "ccecp-basis" / "ccECP", SHIPPED / "ccecp-basis" / "ccECP_He_core"
SMALL_CORE = HELIUM / "ccECP.dat"


def load(element, basis, ecp):
    return load_basis_and_ecp([element], resolve("fast", {"basis": str(basis), "ecp": str(ecp)}))


@pytest.mark.parametrize(
    ("element", "basis", "ecp", "cores"),
    [
        ("Na", "cc-pvdz", SMALL_CORE, "10 electrons, and the ECP's has 2"),
        ("Na", "dzvp-molopt-sr-gth", "ccecp", "2 electrons, and the ECP's has 10"),
        ("Na", NEON / "ccECP_cc-pVDZ.dat", SMALL_CORE, "at least 10 electrons, and the ECP's has 2"),
        ("Cl", NEON / "ccECP_cc-pV5Z.dat", SMALL_CORE, "at least 10 electrons, and the ECP's has 2"),
        ("K", SHIPPED / "bfd_vdz.dat", "ccecp", "at least 18 electrons, and the ECP's has 10"),
    ],
)
def test_another_core_is_refused_and_both_are_named(element, basis, ecp, cores):
    with pytest.raises(InputError, match=f"of {element} is made for another core.* one of {cores}"):
        load(element, basis, ecp)


@pytest.mark.parametrize(
    "stated", ["Na S\n1.0 1.0\nECP\nNa nelec 2\nEND", "Na SZV-q9\n1\n3 0 0 1 1\n1.0 1.0"]
)
def test_a_basis_file_is_taken_at_its_word(tmp_path, stated):
    (tmp_path / "basis").write_text(stated)
    assert load("Na", tmp_path / "basis", SMALL_CORE)[1]["Na"].core_electrons == 2
    with pytest.raises(InputError, match="one of 2 electrons, and the ECP's has 10"):
        load("Na", tmp_path / "basis", "ccecp")


@pytest.mark.parametrize(
    ("element", "basis", "ecp", "core"),
    [
        ("Na", HELIUM / "ccECP_cc-pVDZ.dat", SMALL_CORE, 2),
        ("Na", "dzvp-molopt-sr-gth", SMALL_CORE, 2),
        ("Na", "cc-pvdz", NEON / "ccECP.dat", 10),
        ("Ca", NEON / "ccECP_cc-pVDZ.dat", "ccecp", 10),
    ],
)
def test_the_same_core_is_accepted(element, basis, ecp, core):
    assert load(element, basis, ecp)[1][element].core_electrons == core
