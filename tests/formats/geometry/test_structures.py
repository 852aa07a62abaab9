"""Each way of writing a structure gives the right atoms, or one sentence that names the fault."""

import gzip
import re
from pathlib import Path

import ase.io
import numpy as np
import pytest
from aiida import orm
from ase import Atoms
from ase.build import bulk, molecule
from ase.units import Bohr

from aiida_vmclagrange.cli.main import cli
from aiida_vmclagrange.cli.structure import load_structure
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.electrons import electronic_state
from aiida_vmclagrange.formats.geometry.structures import looks_like_bohr, read_structure
from aiida_vmclagrange.formats.text import limits
from tests.formats.geometry.compare import assert_same

CP2K = Path(__file__).parents[2] / "data" / "cp2k_coordinates"
ROWS = ["O 0.0 0.125 -0.5", "Cl 1.5 0.25 0.75", "H -0.875 0.0 0.125"]
HOCL = Atoms("OClH", [[0, 0.125, -0.5], [1.5, 0.25, 0.75], [-0.875, 0, 0.125]])


def xyz(rows=ROWS, comment="HOCl in Å", count="3"):
    return "\n".join([count, comment, *rows]) + "\n"


def each_row(pattern, replacement):
    return xyz([re.sub(pattern, replacement, row) for row in ROWS])


def labelled(*labels):
    return xyz([f"{label} {row.split(maxsplit=1)[1]}" for label, row in zip(labels, ROWS, strict=True)])


ENCODINGS = ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman")
XYZ_FORMS = {
    **{encoding: xyz().encode(encoding) for encoding in ENCODINGS},
    "gzip": gzip.compress(xyz().encode(), mtime=0),
    "crlf": xyz().replace("\n", "\r\n"),
    "cr": xyz().replace("\n", "\r"),
    "no last line end": xyz().rstrip(),
    "blank lines": "\n\n" + xyz().replace("\n", "\n \n"),
    "empty comment": xyz(comment=""),
    "no comment line": "\n".join(["3", *ROWS]),
    "a number as comment": xyz(comment="12"),
    "numbers as comment": xyz(comment="10 0.5 -76.2 300"),
    "prose as comment": xyz(comment="Bob's = \"best guess, forces in hartree/bohr"),
    "words after the count": xyz(count="  3 atoms"),
    "remarks": xyz([ROWS[0] + " # oxygen", "# then", *ROWS[1:]]),
    "tabs": each_row(" ", "\t"),
    "no-break spaces": each_row(" ", "\u00a0"),
    "commas": each_row(" ", ","),
    "commas and blanks": each_row(" ", ", "),
    "spreadsheet": xyz([row.replace(" ", ",") for row in ROWS] + [",,,"], ",,,", "3,,,"),
    "quoted": each_row(r"(\S+) ?", r'"\1",'),
    "decimal commas": each_row(r"\.", ","),
    "semicolons": xyz([row.replace(".", ",").replace(" ", ";") for row in ROWS]),
    "typographic minus": each_row("-", "\u2212"),
    "exponents": xyz(["O +0. 1.25D-01 -5e-1", "Cl 1.5*^0 .25 0.075+001", "H -8.75E-1 0 0.125d0"]),
    "case": labelled("o", "CL", "h"),
    "numbers": labelled("8", "17.0", "1"),
    "names": labelled("Oxygen", "chlorine", "D"),
    "labels": labelled("OW", "Cl_2", "H12a"),
    "ions": labelled("O2-", "Cl-", "H+"),
    "columns after": each_row("$", " 0.1 0.2 0.3"),
    "index before": labelled("1 O", "2 Cl", "3 H"),
    "nuclear charges": labelled("O 8.0", "Cl 17.0", "H 1.0"),
    "properties": xyz([f"0.5 {row}" for row in ROWS], "properties=q:R:1:Species:S:1:POS:R:3"),
    "box of a molecule": xyz(comment='Lattice="9 0 0 0 9 0 0 0 9" pbc="F F F"'),
    "qm9": xyz([*ROWS, "1.0\t2.0\t3.0", "OCl\tOCl", "InChI=1S/ClHO"], "gdb 1\t1.0\t2.0\t3.0"),
}


@pytest.mark.parametrize("form", XYZ_FORMS)
def test_xyz_as_people_write_it(read, form):
    assert_same(read(XYZ_FORMS[form]), HOCL)


@pytest.mark.parametrize("name", ["A.XYZ", "a.xyz.gz", "a.txt", "a.dat", "a", "a@1.xyz", "POSCAR.xyz"])
def test_xyz_under_any_name(read, name):
    assert_same(read(xyz(), name), HOCL)


@pytest.mark.parametrize(
    "text",
    [
        xyz(comment='Lattice="4 0 0 1 5 0 2 3 6"'),
        xyz(comment="LATTICE = '4.0D0 0 0 1 5 0 2 3 6' PBC='t t t'"),
        xyz(comment="Lattice=[[4, 0, 0], [1, 5, 0], [2, 3, 6]] pbc=[True, True, True]"),
        xyz(comment="Lattice=\u201c4 0 0 1 5 0 2 3 6\u201d"),
        xyz([*ROWS, "VEC1 4 0 0", "VEC2 1 5 0", "VEC3 2 3 6"]),
    ],
)
def test_cell_of_an_xyz_file(read, text):
    assert_same(read(text), Atoms(HOCL, cell=[[4, 0, 0], [1, 5, 0], [2, 3, 6]], pbc=True))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (xyz(count="4"), "line 1: it says 4 atoms, but 3 follow"),
        (xyz(count="2"), "line 1: it says 2 atoms, but 3 follow"),
        ("\n".join(["2", *ROWS]), "line 1: it says 2 atoms, but 3 follow"),
        ("\n".join(ROWS), "line 1: an XYZ file starts with its number of atoms"),
        (xyz() + xyz(), "several structures, but one is wanted"),
        (xyz([*ROWS, "Cell follows"]), "line 6: this follows the 3 atoms"),
        (labelled("O", "Xx", "H"), "line 4: 'Xx' is not an element"),
        (labelled("O", "Cl", "H_ghost"), "line 5: 'H_ghost' is not an element"),
        (labelled("O 0", "Cl -1", "H 0"), "line 3: the whole number after the element"),
        (each_row(r"1\.5", "nan"), "line 4: 'nan' is not a number"),
        (each_row(r"1\.5", "1_5"), "line 4: '1_5' is not a number"),
        (each_row(r"1\.5", "*****"), r"line 4: '\*+' is not a number"),
        (each_row(" 0.75", ""), "line 4: an element and three coordinates"),
        (each_row("[ .]", ","), "line 3: an element and three"),
        (xyz(comment='Lattice="4 0 0 0 4 0 0 0 4" pbc="T T F"'), "line 2: .* only some directions"),
        (xyz(comment='Lattice="4 4 4"'), "line 2: Lattice must be nine numbers"),
        (xyz(comment='Lattice="4 0 0 0 4 0 0 0 0"'), "the cell has no volume"),
        (xyz(comment='pbc="T T T"'), "line 2: pbc is true, but there is no Lattice"),
        (xyz(comment="Properties=species:S:1:pos:R:3:forces:R:3"), "line 3: Properties declares 7"),
        (xyz(comment="charge=0.5"), "line 2: the charge '0.5' is not a whole number"),
        (xyz(comment="charge=1 total_charge=0"), "line 2: the charge is given twice"),
        (xyz(count="10001"), "line 1: 10,001 atoms are more than the limit"),
        ("\n \n", "holds no structure"),
        (b"\x89PNG\0\0\1", "not a text file"),
        (gzip.compress(xyz().encode(), mtime=0)[:-12], "cannot be read"),
    ],
)
def test_faults_of_an_xyz_file(read, text, message):
    with pytest.raises(InputError, match=f"input.xyz.*({message})"):
        read(text)


@pytest.mark.parametrize(
    ("comment", "state"),
    [
        ("charge=-1 spin=1", {"charge": -1, "spin": 1}),
        ("Charge: +1, Multiplicity: 2", {"charge": 1, "spin": 1}),
        ('total_charge="2-" mult=3.0', {"charge": -2, "spin": 2}),
        ("spin=2", {"spin": 2}),
        ("spin=3", {"spin": 2}),
        ("partial_charge=0.3 of a spin state", {}),
        ("anion, charge -1 multiplicity 2", {"charge": -1, "spin": 1}),
        ("chrg=1 uhf=1", {"charge": 1, "spin": 1}),
        ("spin=triplet", {"spin": 2}),
        ("UHF=-75.39", {}),
        ("0 1", {}),
    ],
)
def test_charge_and_spin_of_the_header(read, comment, state):
    assert electronic_state(read(xyz(comment=comment))) == state


def test_lengths_in_bohr(read):
    lattice = 'Lattice="9 0 0 0 9 0 0 0 9"'
    expected = Atoms(HOCL.numbers, HOCL.positions * Bohr, cell=[9 * Bohr] * 3, pbc=True)
    assert_same(read(xyz(comment=lattice), unit="bohr"), expected, 1e-8)
    assert_same(read(xyz(comment=f"{lattice} units=Bohr")), expected, 1e-8)
    for comment in ("units=Bohr", "unit: a.u.", "coordinates in bohr."):
        assert_same(read(xyz(comment=f"{lattice} {comment}"), unit="bohr"), expected, 1e-8)
    assert_same(read(xyz(comment="units=nm")), Atoms(HOCL.numbers, HOCL.positions * 10))
    assert_same(read(xyz(comment="minimum at 1.4 bohr, units=eV")), HOCL)
    with pytest.raises(InputError, match="in bohr, so leave out --unit angstrom"):
        read(xyz(comment="unit=bohr"), unit="angstrom")


WITHOUT_BONDS = [
    read_structure(CP2K.parent / "structures" / "h16-atomic.extxyz"),
    # Atomic hydrogen at Wigner-Seitz radii of 1.2 and 1.5 bohr.
    *(bulk("H", "bcc", a=(8 * np.pi / 3) ** (1 / 3) * radius * Bohr) for radius in (1.2, 1.5)),
    bulk("Ne"),
    bulk("Ar"),
    bulk("He", "hcp", a=3.0),
    Atoms("Ar2", [[0, 0, 0], [0, 0, 3.76]]),
]


@pytest.mark.parametrize(
    "atoms",
    [*map(molecule, ["H2", "N2", "C2H2", "LiF", "Cl2", "H2O"]), bulk("Si"), bulk("Li"), *WITHOUT_BONDS],
    ids=str,
)
def test_bohr_is_noticed(atoms):
    assert not looks_like_bohr(atoms)
    assert looks_like_bohr(
        Atoms(atoms.numbers, atoms.positions / Bohr, cell=atoms.cell / Bohr, pbc=atoms.pbc)
    )


def test_a_file_beyond_the_limit_is_not_read(tmp_path, monkeypatch, read):
    with (tmp_path / "huge.xyz").open("wb") as file:
        file.truncate(limits.MAX_STRUCTURE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 1,024 MiB"):
        read_structure(tmp_path / "huge.xyz")
    monkeypatch.setattr(limits, "MAX_STRUCTURE_BYTES", limits.MEBIBYTE)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read(gzip.compress(xyz().encode() + b"\n" * limits.MEBIBYTE))


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("a.extxyz", 1e-7),
        ("a.cif", 1e-7),
        ("POSCAR", 1e-12),
        ("a.pdb", 2e-3),
        ("a.traj", 0),
        ("a.xsf", 1e-12),
    ],
)
def test_what_ase_writes(tmp_path, name, tolerance):
    crystal = Atoms(
        "OClH",
        scaled_positions=[[0.1, 0.2, 0.3], [0.5, 0.6, 0.4], [0.9, 0.1, 0.7]],
        pbc=True,
        cell=[4, 5, 6, 80, 95, 105],
    )
    ase.io.write(tmp_path / name, crystal)
    assert_same(read_structure(tmp_path / name), crystal, tolerance)


POSCAR = "salt\n2.0\n2.0 0.0 0.0\n0.0 2.5 0.0\n0.0 0.0 3.0\nNa Cl\n1 1\nDirect\n0.0 0.0 0.25\n0.5 0.5 0.5\n"
SALT = Atoms("NaCl", [[0, 0, 1.5], [2, 2.5, 3]], cell=[4, 5, 6], pbc=True)


@pytest.mark.parametrize(
    "text",
    [
        POSCAR.upper().replace("\n", "\r\n").encode("utf-16"),
        POSCAR.replace("salt", ""),
        POSCAR.replace("salt", "# 1"),
        POSCAR.replace("salt", "1.0"),
        "\n" + POSCAR.replace("\n", "\n\n"),
        POSCAR.replace("salt\n2.0", "salt\n-120"),
        POSCAR.replace("2.5", "0.25D1").replace("Na Cl", "Na_pv/6a2f546d Cl ! from POTCAR"),
        POSCAR.replace("Na Cl\n", "").replace("salt", "Na Cl"),
        POSCAR.replace("Direct", "Selective dynamics\nDirect").replace("0.5\n", "0.5 T T F\n"),
        POSCAR.split("Direct")[0] + "cart\n0 0 0.75 Na\n1 1.25 1.5 Cl\n",
        POSCAR + "\n0.1 0.0 0.0\n0.0 0.0 0.0\n",
    ],
)
def test_poscar_as_people_write_it(read, text):
    assert_same(read(text, "poscar"), SALT)


CIF = """data_salt
_chemical_formula_sum 'Cl Na'
_cell_length_a 4.0
_cell_length_b 5.0
_cell_length_c 6.0
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_symmetry_space_group_name_H-M 'P 1'
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
Na1 0.0 0.0 0.25 1.0
Cl1 0.5 0.5 0.5 1.0
"""


@pytest.mark.parametrize(
    "text",
    [
        CIF.replace("\n", "\r\n").encode("utf-8-sig"),
        CIF.upper(),
        CIF.lower(),
        CIF.replace("\n", "\n  \n"),
        CIF.replace("0.25 1.0", "0.250(3) .").replace("4.0", "0.4D1"),
        CIF.replace("_cell_", "_cell.").replace("_site_", "_site."),
    ],
)
def test_cif_as_people_write_it(read, text):
    assert_same(read(text, "input.cif"), SALT)


@pytest.mark.parametrize(
    ("formula", "labels", "symbols"),
    [
        ("Mg O", ("MgM", "O"), "MgO"),
        ("O Si", ("SiT", "Oa"), "SiO"),
        ("C O", ("CA", "OH1"), "CO"),
        ("Ca O", ("CA", "OH1"), "CaO"),
        ("O S", ("SIT", "Ob"), "SO"),
        ("?", ("SiT", "Oa"), "SiO"),
    ],
)
def test_cif_site_labels(read, formula, labels, symbols):
    text = CIF.replace("Cl Na", formula).replace("Na1", labels[0]).replace("Cl1", labels[1])
    assert str(read(text, "input.cif").symbols) == symbols


def test_cif_site_labels_under_symmetry(read):
    text = silicon("F m -3 m", 0).replace("'Si'", "'Mg O'").replace("Si1", "MgM") + "O 0.5 0.5 0.5 1\n"
    assert read(text, "input.cif").get_chemical_formula() == "Mg4O4"


def silicon(group, site):
    cubic = re.sub(r"[456]\.0", "5.43", CIF.replace("Cl Na", "Si").replace("P 1", group))
    return cubic.split("Na1")[0] + f"Si1 {site} {site} {site} 1\n"


@pytest.mark.parametrize(("group", "site"), [("F d -3 m :1", 0), ("Fd-3m:2", 0.125), ("F d -3 m Z", 0.125)])
def test_cif_origin_choice(read, group, site):
    distances = read(silicon(group, site), "input.cif").get_all_distances(mic=True)
    assert distances.shape == (8, 8)
    np.testing.assert_allclose(np.sort(distances)[:, 1:5], 5.43 * 3**0.5 / 4)


def test_cif_operations_overrule_the_name(read):
    operations = "loop_\n_symmetry_equiv_pos_as_xyz\n'x, y, z'\n'1/2-X, Y, -Z'\n"
    found = read(CIF.replace("P 1", "P 2").replace("loop_", operations + "loop_"), "input.cif")
    expected = [[0, 0, 0.25], [0.5, 0, 0.75], [0.5, 0.5, 0.5], [0, 0.5, 0.5]]
    np.testing.assert_allclose(found.get_scaled_positions(), expected, atol=1e-12)


PDB = """CRYST1    4.000    5.000    6.000  90.00  90.00  90.00 P 1           1
HETATM    1 NA    NA A   1       0.000   0.000   1.500  1.00  0.00          NA
HETATM    2 CL    CL A   2       2.000   2.500   3.000  1.00  0.00          CL
"""


@pytest.mark.parametrize(
    "text", [PDB, PDB.lower(), f"MODEL 1\n{PDB}ENDMDL\nEND\n", "\n".join(row[:54] for row in PDB.split("\n"))]
)
def test_pdb_as_programs_write_it(read, text):
    assert_same(read(text, "input.pdb"), SALT)


@pytest.mark.parametrize(("names", "element"), [(" CA  GLY", "C"), (" CA   CA", "Ca"), ("CA   UNK", "Ca")])
def test_pdb_atom_names(read, names, element):
    assert read(PDB.replace("CL    CL", names)[:-5], "input.pdb")[1].symbol == element


def test_the_placeholder_cell_of_a_pdb_file_is_no_cell(read):
    assert not read(re.sub(r"[456]\.000", "1.000", PDB), "input.pdb").pbc.any()


COLUMNS = "Properties=species:S:1:pos:R:3"
RESTART = (CP2K / "xmol-1.restart").read_text()


def test_cp2k_restart_file(read):
    """Its coordinates are in bohr, and CP2K wrote the same ones in Å to the trajectory."""
    found = read_structure(CP2K / "xmol-1.restart")
    assert_same(found, ase.io.read(CP2K / "xmol-pos-1.xyz"), 1e-7)
    assert electronic_state(found) == {"charge": -1}
    scaled = read(RESTART.replace('UNIT "bohr"', "SCALED T").replace("NONE", "XYZ"), "a.restart")
    assert scaled.pbc.all()
    np.testing.assert_allclose(scaled.positions, 8 * found.positions / Bohr, rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("POSCAR", POSCAR + "0.1 0.1 0.1\n", "line 11: there are more positions than the 2"),
        ("POSCAR", POSCAR * 2, "line 18: a second structure follows"),
        ("a.vasp", POSCAR + "Direct configuration= 2\n", "line 11: a second structure follows"),
        ("POSCAR", POSCAR.replace("1 1", "1 2"), "line 10: the file ends here, before atom 3 of 3"),
        ("POSCAR", POSCAR.replace("0.5 0.5 0.5", "0.5"), "line 10: three numbers are expected"),
        ("POSCAR", POSCAR.replace("Direct\n", ""), "line 8: Direct or Cartesian is expected"),
        ("POSCAR", POSCAR.replace("Na Cl\n", "").replace("salt", "ClNa"), "line 6: the line of elements"),
        ("POSCAR", POSCAR.replace("1 1", "1 999999999"), "line 7: .* more than the limit"),
        ("a.cif", CIF.replace("0.5 1.0", "0.5 0.5"), "line 17: Cl1 has a partial occupancy"),
        ("a.cif", CIF.replace("0.5 1.0", "0.5 1.0 0"), "line 17: the row does not have one value"),
        ("a.cif", CIF.replace("0.25", "0,25"), "line 16: '0,25' is not a number"),
        ("a.cif", CIF.replace("Cl1", "Q1"), "line 17: 'Q1' is not an element"),
        ("a.cif", CIF.replace("Cl Na", "?").replace("Cl1", "SIT"), "line 17: 'SIT' may be Si or S"),
        ("a.cif", CIF.replace("Cl Na", "?").replace("Cl1", "Wat1"), "line 17: 'Wat1' is not an element"),
        ("a.cif", CIF.split("Cl1")[0], "line 2: the sites make Na, but the formula is"),
        ("a.cif", CIF.replace("_cell_length_b 5.0", ""), "_cell_length_b is missing"),
        ("a.cif", silicon("F d -3 m", 0), "line 9: the space group .* has several settings"),
        ("a.cif", CIF + CIF, "several structures"),
        ("a.pdb", PDB.replace("3.000  1.00", "3.000  0.50"), "line 3: the atom has a partial occupancy"),
        ("a.pdb", PDB.replace("P 1 ", "P 21"), "line 1: the space group is not P 1"),
        ("a.pdb", PDB.replace(" CL A", "CL A"), "line 3: PDB has its three coordinates in columns"),
        ("a.pdb", PDB.replace("2 CL ", "2  CA")[:-5], "line 3: 'CA' may be either of two elements"),
        ("a.pdb", PDB.replace("HETATM    2", "> HETATM    2"), "line 3: the line does not start with"),
        ("a.pdb", PDB.replace("90.00 P", " 0.00 P"), "line 1: no cell has these angles"),
        ("a.pdb", f"{PDB}END\n{PDB}", "several structures"),
        ("a.restart", RESTART.split("&END COORD")[0], "cut short"),
        ("a.restart", RESTART.replace("NONE", "XY"), "line 35: PERIODIC must be XYZ or NONE"),
        ("a.xyz", xyz([f"{row} 0.5" for row in ROWS], f"{COLUMNS}:Occupancy:R:1"), "partial occupancies"),
        ("a.xyz", xyz([f"{row} 0" for row in ROWS], f"{COLUMNS}:masses:R:1"), "a mass is not positive"),
        ("a.xyz", xyz([f"{row} T" for row in ROWS], f"{COLUMNS}:masses:S:1"), "line 2: the column masses"),
        ("a.traj", "no trajectory", "cannot be read as traj"),
        ("a.doc", "a letter", "is not known"),
    ],
    ids=lambda value: value[:30],
)
def test_faults_of_other_formats(read, name, text, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read(text, name)


def test_the_command_line_warns_of_bohr_and_takes_a_unit(tmp_path, capsys):
    (tmp_path / "long.xyz").write_text("2\n\nH 0 0 0\nH 0 0 1.4\n")
    command = ["run", str(tmp_path / "long.xyz"), "--dry-run"]
    cli(command, standalone_mode=False)
    assert "--unit bohr" in capsys.readouterr().err
    cli([*command, "--unit", "bohr"], standalone_mode=False)
    out, err = capsys.readouterr()
    assert "0.74084810" in out and not err


def test_a_node_is_used_as_it_is(aiida_profile):
    node = orm.StructureData(ase=SALT, label="salt-for-this-test").store()
    for identifier in (str(node.pk), node.uuid[:13], node.label):
        atoms, source = load_structure(identifier, None, aiida_profile.name)
        assert_same(atoms, SALT)
        assert source.uuid == node.uuid
    for identifier, unit, message in (
        (str(node.pk), "bohr", "always in angstrom"),
        (str(orm.Int(1).store().pk), None, "not a StructureData"),
        ("nothing", None, "no file or node 'nothing'"),
    ):
        with pytest.raises(InputError, match=message):
            load_structure(identifier, unit, aiida_profile.name)


def test_a_dilute_crystal_of_hydrogen_atoms_does_not_look_like_bohr():
    """The second is much like the first in bohr, so that slip cannot be noticed."""
    assert not looks_like_bohr(bulk("H", "bcc", a=2.15))
    assert not looks_like_bohr(Atoms("H2", [[0, 0, 0], [3, 0, 0]], cell=[6, 3.4, 3.4], pbc=True))
