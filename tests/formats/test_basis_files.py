"""Basis and ECP files are read in the layouts of the public libraries. The numbers here are made up."""

from pathlib import Path

import pytest
from pyscf.gto import basis

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.basis.files import read_basis_file, read_ecp_file
from aiida_vmclagrange.formats.basis.library import library_basis, library_ecp
from aiida_vmclagrange.model.basis import Ecp, Shell

SHELLS = (
    Shell(0, (4.0, 0.5), (-0.25, 0.75)),
    Shell(0, (0.5,), (1.0,)),
    Shell(1, (4.0, 0.5), (0.125, 0.875)),
    Shell(2, (0.625,), (1.0,)),
)
POTENTIAL = Ecp(2, ((4.0, -1, 14.5), (-25.5, 0, 7.25), (58.0, 1, 8.5)), (((52.0, 0, 7.75),),))

BARE_BASIS = "C s\n4.0 -0.25\n0.5 0.75\nC s\n0.5 1.0\nC p\n4.0 0.125\n0.5 0.875\nC d\n0.625 1.0\n"
BARE_ECP = "C nelec 2\nC ul\n1 14.5 4.0\n3 8.5 58.0\n2 7.25 -25.5\nC S\n2 7.75 52.0\n"
NWCHEM = f"""#  Basis set: made up, for Ångström's sake
BASIS "ao basis" SPHERICAL PRINT
#BASIS SET: (2s,2p,1d) -> [2s,1p,1d]
H    S
      1.000000E+00           1.000000E+00
C    SP
      4.000000E+00          -.250000           1.250000E-01
      5.000000E-01           7.500000E-01      8.750000E-01
C    S
      4.000000E+00           0.000000E+00
      5.000000E-01           1.000000E+00
C    D
      6.250000E-01           1.0000000
END

ECP
{BARE_ECP}C P
2 1.0 0.0
END
SO
C P
2 3.0 0.5
END
"""
CP2K = f"""# Carbon, made up
C MADE-UP-q4 MADE-UP
    2
2 0 1 2 2 1  2s 3s 2p
      4.0  -0.25  0.0  0.125
      0.5   0.75  1.0  0.875
3 2 2 1 1
      0.625  1.0

## Effective core potentials
MADE-UP_ECP
{BARE_ECP}END MADE-UP_ECP
"""
FORMS = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "utf-16": lambda text: text.encode("utf-16"),
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
    "tabs and blank lines": lambda text: text.replace(" ", "\t").replace("\n", " \n\n").encode(),
    "fortran": lambda text: text.replace("E+0", "D+0").replace("0.625", "6.25d-1").encode(),
    "typographic minus": lambda text: text.replace(" -", " \u2212").encode(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("text", [NWCHEM, CP2K, BARE_BASIS + BARE_ECP], ids=["nwchem", "cp2k", "bare"])
def test_every_layout_gives_the_same(tmp_path, text, form):
    (path := tmp_path / "carbon").write_bytes(FORMS[form](text))
    assert read_basis_file(path, ["C"]) == {"C": SHELLS}
    assert read_ecp_file(path, ["C"]) == {"C": POTENTIAL}


def test_a_repeated_primitive_counts_once(tmp_path):
    (path := tmp_path / "carbon").write_text(BARE_BASIS + "C D\n0.625 1.0\n")
    assert read_basis_file(path, ["C"]) == {"C": SHELLS}


def test_pyscf_reads_its_own_nwchem_files_alike():

    folder, elements = Path(basis.__file__).parent / "ccecp-basis" / "ccECP", ["H", "O", "Cl", "Fe"]
    assert read_basis_file(folder / "ccECP_cc-pVTZ.dat", elements) == library_basis("cc-pvtz", elements)
    assert read_ecp_file(folder / "ccECP.dat", elements) == library_ecp("ccecp", elements)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_basis_file, BARE_BASIS.replace("0.75", "0,75"), "line 3: '0,75' is not a finite number"),
        (read_basis_file, BARE_BASIS.replace(" 0.75", ""), "line 3: 2 numbers are expected, not 1"),
        (read_basis_file, BARE_BASIS.replace("0.625", "-0.625"), "line 10: the exponent -0.625"),
        (read_basis_file, BARE_BASIS.replace("C d", "C x"), "line 9: an element and a shell"),
        (read_basis_file, BARE_BASIS * 2, "line 11: C has the same contraction twice"),
        (read_basis_file, BARE_BASIS.replace("C ", "N "), "no basis functions for C"),
        (
            read_basis_file,
            NWCHEM.replace("SPHERICAL", "CARTESIAN"),
            "line 12: the basis is declared Cartesian",
        ),
        (read_basis_file, NWCHEM + 'BASIS "cd basis"\nC S\n9.0 1.0\nEND', "line 32: this is a second basis"),
        (read_basis_file, CP2K.split("3 2 2")[0], "line 6: the basis of C ends before its counts"),
        (read_basis_file, CP2K.replace("    2\n", "    1\n"), "line 7: the basis of C has more rows"),
        (read_basis_file, CP2K * 2, "line 21: this is a second basis for C"),
        (read_ecp_file, BARE_ECP.replace("nelec 2", "nelec 6"), "line 1: a core of 6 electrons"),
        (read_ecp_file, BARE_ECP.replace(" 52.0", ""), "line 7: a power, an exponent and a coefficient"),
        (read_ecp_file, BARE_ECP.replace("C ul", "C P"), "line 1: the ECP of C has no local channel"),
        (read_ecp_file, BARE_ECP * 2, "line 8: this is a second 'C nelec'"),
        (read_ecp_file, "C GTH-PBE-q4\n2 2\n0.33 2 -8.8 1.3\n", "GTH potentials cannot be used"),
    ],
    ids=lambda value: str(getattr(value, "__name__", value))[:30],
)
def test_faults(tmp_path, read, text, message):
    (path := tmp_path / "carbon").write_text(text)
    with pytest.raises(InputError, match=f"carbon.*{message}"):
        read(path, ["C"])
