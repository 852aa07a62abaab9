"""The atoms, unit, cell, charge and spin in another program's input are used, or named in a refusal."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.electrons import chosen_state, electronic_state
from aiida_vmclagrange.formats.geometry.structures import read_frames
from tests.formats.geometry.compare import assert_same

ION = Atoms("NH2", [[0, 0, 0], [0, 1, 0.5], [0, -1, 0.5]])
STATE = {"charge": 1, "spin": 2}
ROWS = "N 0 0 0\nH 0 1.0 0.5\nH 0 -1.0 0.5\n"
XYZ = f"3\n\n{ROWS}"
COORD = "0 0 0 n\n0 1.0 0.5 h f\n0 -1.0 0.5 h\n"


def gaussian(rows=ROWS, route="", state="1 3"):
    return f"%chk=a.chk\n#p uhf/cc-pvdz {route}\n\n1 2\n\n{state}\n{rows}\n"


def orca(rows=ROWS, keywords="", kind="xyz"):
    return f"# an ion\n! UHF {keywords}\n%scf maxiter 9 end\n* {kind} 1 3\n{rows}*\n"


def nwchem(rows=ROWS, heading="", state="scf\n uhf\n triplet\nend"):
    return f"start ion\ncharge 1\ngeometry {heading}\n{rows}end\nbasis\n * library sto-3g\nend\n{state}\n"


def cp2k(subsys=f"&COORD\n{ROWS}&END COORD", cell="ABC 9 9 9\nPERIODIC NONE", dft="CHARGE 1\nMULTIP 3\nUKS"):
    return f"&FORCE_EVAL\n&DFT\n{dft}\n&END DFT\n&SUBSYS\n&CELL\n{cell}\n&END\n{subsys}\n&END\n&END\n"


def espresso(system, cards, species="Si"):
    listed = "".join(f"{symbol} 1.0 {symbol}.upf\n" for symbol in species.split())
    namelists = f" &control\n /\n &system\n  ntyp={len(species.split())}, {system}\n /\n"
    return f"{namelists}ATOMIC_SPECIES\n{listed}{cards}"


ISOLATED = "ibrav=1 A=9 nat=3 assume_isolated='mt' tot_charge=1.0d0 nspin=2 tot_magnetization=2"
MAGNETIC = f"&COORD\n{ROWS}&END\n&KIND N\nMAGNETIZATION 2\n&END"
IN_ANGSTROM = {
    "magnetic.inp": cp2k(MAGNETIC),
    "a.gjf": gaussian(),
    "fragments.com": gaussian(
        "N(Fragment=1) 0 0 0 0\nH-H--0.1,0,1.0,0.5\n1 -1 0 -1.0 0.5\n", "", "1,3 0 4 1 1"
    ),
    "dummy.gjf": gaussian(f"{ROWS}X 3 3 3\n", "opt=modredundant") + "B 1 2 F\n",
    "checkpoint.gjf": f"{gaussian()}--Link1--\n# freq geom=allcheck\n\n",
    "orca.inp": orca(),
    "orca-tight.in": f"*xyz 1 3\n{ROWS.strip()}*",
    "orca-extras.inp": orca(
        'N(1) 0$ 0 0 M=15\nH 0 1.0 0.5 newgto\n S 1\n 1 1.0 1.0\n end\nH 0 -1.0 0.5 newgto "a" end\n'
    ),
    "orca-file.inp": "! UHF\n* xyzfile 1 3 Ion.xyz\n",
    "orca-block.inp": f"%coords\n CTyp xyz\n Charge 1\n Mult 3\n Units Angs\n coords\n{ROWS} end\nend\n",
    "a.nw": nwchem(),
    "nwchem.in": nwchem(f"symmetry c1\n{ROWS}", state="dft; odft; mult 3; end\ntddft\n singlet\nend"),
    "nopen.nw": nwchem(state="scf; uhf; nopen 2; end"),
    "a.tmol": f"$coord angs\n{COORD}$eht charge=1 unpaired=2\n$end\n",
    "coord": f"$chrg 1\n$spin 2\n$coord natoms=3 angs\n{COORD}$periodic 0\n$user-defined bonds\n$end\n",
    "cp2k.inp": cp2k(),
    "poisson.inp": cp2k(cell="ABC 9 9 9", dft="CHARGE 1\nMULTIPLICITY 3\nUKS\n&POISSON\nPERIODIC NONE\n&END"),
    "file.inp": cp2k("&TOPOLOGY\nCOORD_FILE_NAME Ion.xyz\nCOORD_FILE_FORMAT XYZ\n&END"),
    "variables.inp": "@SET q 1\n"
    + cp2k(
        "&COORD\n@INCLUDE 'rows'\n&END",
        dft="UKS\n@IF ${q} == 1\nMULTIP ${m-3}\n@ENDIF\n@IF 0\nMULTIP 5\n@ENDIF\nCHARGE $q",
    ),
    "pw.in": espresso(ISOLATED, f"ATOMIC_POSITIONS {{angstrom}}\n{ROWS}K_POINTS gamma\n", "N H"),
}
IN_BOHR = {
    "a.gjf": gaussian(route="Units=(AU,Deg)"),
    "orca.inp": orca(keywords="Bohrs"),
    "orca-block.inp": IN_ANGSTROM["orca-block.inp"].replace("Angs", "Bohrs"),
    "a.nw": nwchem(heading="ion units au noautoz"),
    "a.tmol": f"$coord\n{COORD}$eht charge=1 unpaired=2\n$end\n",
    "coord": f"$chrg 1\n$spin 2\n$coord natoms=3\n{COORD}$periodic 0\n$user-defined bonds\n$end\n",
    "cp2k.inp": cp2k(f"&COORD\nUNIT bohr\n{ROWS}&END"),
    "pw.in": IN_ANGSTROM["pw.in"].replace("angstrom", "bohr"),
}


@pytest.fixture(autouse=True)
def named_files(tmp_path):
    (tmp_path / "Ion.xyz").write_text(XYZ)
    (tmp_path / "rows").write_text(ROWS)


@pytest.mark.parametrize("name", IN_ANGSTROM)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_charge_and_spin_come_with_the_atoms(read, name, encoding):
    found = read(IN_ANGSTROM[name].replace("\n", " \r\n").encode(encoding), name)
    assert_same(found, ION)
    assert electronic_state(found) == STATE
    with pytest.raises(InputError, match="leave out --unit bohr"):
        read(IN_ANGSTROM[name], name, "bohr")


@pytest.mark.parametrize("name", IN_BOHR)
def test_bohr_is_applied_once(read, name):
    expected = Atoms(ION.numbers, ION.positions * Bohr)
    assert_same(found := read(IN_BOHR[name].encode("utf-16"), name), expected, 1e-7)
    assert electronic_state(found) == STATE
    assert_same(read(IN_BOHR[name], name, "bohr"), expected, 1e-7)
    with pytest.raises(InputError, match="lengths in bohr, so leave out --unit angstrom"):
        read(IN_BOHR[name], name, "angstrom")


PEROXIDE = "O\nO 1 1.45\nH 1 0.97 2 100.0\nH 2 0.97 1 100.0 3 -115.0\n"
NAMED = "O1\nO2 O1 oo\nH1 O1 oh O2 a\nH2 O2 oh O1 a H1 -d\n"
VALUES = "oo=1.45\noh 0.97\na = 100.0\nD=115.0\n"
Z_MATRICES = {
    "numbers.gjf": gaussian(PEROXIDE),
    "section.gjf": gaussian(f"{NAMED}\n{VALUES}"),
    "constants.gjf": gaussian(f"{NAMED}\n{VALUES}".replace("\na", "\n\na")),
    "label.gjf": gaussian(f"{NAMED}  Variables:\n{VALUES}"),
    "radians.gjf": gaussian(
        f"{NAMED}\noo 1.45\noh 0.97\na {np.radians(100)}\nd {np.radians(115)}\n", "units=rad"
    ),
    "gzmt.inp": orca(PEROXIDE, kind="gzmt"),
    "int.inp": orca(
        "O 0 0 0 0 0 0\nO 1 0 0 1.45 0 0\nH 1 2 0 0.97 100 0\nH 2 1 3 0.97 100 -115\n", kind="int"
    ),
    "a.nw": nwchem(f"zmatrix\n{NAMED}variables\n{VALUES.replace('=', ' ').lower()}end\n"),
}


@pytest.mark.parametrize("name", Z_MATRICES)
def test_z_matrix(read, name):
    atoms = read(Z_MATRICES[name], name)
    assert str(atoms.symbols) == "O2H2"
    found = [
        *atoms.get_distances(0, [1, 2]),
        atoms.get_distance(1, 3),
        *atoms.get_angles([[2, 0, 1], [3, 1, 0]]),
    ]
    np.testing.assert_allclose(
        [*found, atoms.get_dihedral(3, 1, 0, 2)], [1.45, 0.97, 0.97, 100, 100, 360 - 115]
    )


def test_a_dummy_atom_of_a_z_matrix_is_left_out(read):
    atoms = read(gaussian("C\nN 1 1.16\nX 1 1.0 2 90.0\nH 1 1.07 3 90.0 2 180.0\n"), "a.gjf")
    assert_same(atoms, Atoms("CNH", [[0, 0, 0], [1.16, 0, 0], [-1.07, 0, 0]]))


SILICON = bulk("Si", a=5.4)
VECTORS = "0 2.7 2.7\n2.7 0 2.7\n2.7 2.7 0\n"
FRACTIONS = "Si 0 0 0\nSi 0.25 1/4 0.25\n"


def in_bohr(rows):
    return "".join(" ".join(repr(float(x / Bohr)) for x in row) + " {}\n" for row in rows)


LATTICE = "$periodic 3\n$lattice\n" + in_bohr(SILICON.cell).format("", "", "")
CRYSTALS = {
    "a.tmol": "$coord\n" + in_bohr(SILICON.positions).format("si", "si") + LATTICE + "$end\n",
    "frac.tmol": f"$coord frac\n0 0 0 si\n0.25 0.25 0.25 si\n$periodic 3\n$lattice angs\n{VECTORS}$end\n",
    "a.gjf": gaussian(
        "Si 0 0 0\nSi 1.35 1.35 1.35\n" + "".join(f"Tv {row}\n" for row in VECTORS.splitlines())
    ),
    "si-scf.in": espresso(
        "ibrav=0, nat=2", f"CELL_PARAMETERS angstrom\n{VECTORS}ATOMIC_POSITIONS crystal\n{FRACTIONS}"
    ),
    "alat.in": espresso(
        "ibrav=0, nat=2, A=2.0",
        "atomic_positions (alat)\nSi 0 0 0\nSi .675 .675 .675 0 0 1\n"
        f"cell_parameters\n{VECTORS.replace('2.7', '1.35')}",
    ),
    "cp2k.inp": cp2k(f"&COORD\nSCALED\n{FRACTIONS}&END", "A [nm] 0 0.27 0.27\nB 2.7 0 2.7\nC [pm] 270 270 0"),
}


@pytest.mark.parametrize("name", CRYSTALS)
def test_a_cell_makes_a_crystal(read, name):
    assert_same(read(CRYSTALS[name], name), SILICON, 1e-7)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.tmol", "$coord frac\n0.5 0.5 0.5 he\n$periodic 3\n$cell angs\n4 5 6 80 95 105\n$end"),
        (
            "a.inp",
            cp2k("&COORD\nSCALED T\nHe 0.5 0.5 0.5\n&END", "ABC 4 5 6\nALPHA_BETA_GAMMA [deg] 80 95 105"),
        ),
        (
            "a.in",
            espresso(
                "ibrav=14 nat=1 A=4 B=5 C=6 cosBC={} cosAC={} cosAB={}".format(
                    *np.cos(np.radians([80, 95, 105]))
                ),
                "ATOMIC_POSITIONS crystal\nHe 0.5 0.5 0.5\n",
            ),
        ),
    ],
)
def test_a_cell_by_its_edges_and_angles(read, name, text):
    assert_same(
        read(text, name), Atoms("He", scaled_positions=[[0.5] * 3], cell=[4, 5, 6, 80, 95, 105], pbc=True)
    )


@pytest.mark.parametrize(
    ("ibrav", "twice_the_vectors"),
    [
        (2, [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]]),
        (4, [[2, 0, 0], [-1, 3**0.5, 0], [0, 0, 3]]),
        (
            5,
            [[3**0.5, -1, 0], [0, 2, 0], [-(3**0.5), -1, 0]] * np.array((1.6 / 3) ** 0.5)
            + [0, 0, 2 * (1.4 / 3) ** 0.5],
        ),
        (7, [[1, -1, 1.5], [1, 1, 1.5], [-1, -1, 1.5]]),
        (-9, [[1, -1.25, 0], [1, 1.25, 0], [0, 0, 3]]),
        (-13, [[1, 1.25, 0], [-1, 1.25, 0], [1.8, 0, 2.4]]),
    ],
)
def test_lattices_of_pw_x(read, ibrav, twice_the_vectors):
    shape = "celldm(1)=10, celldm(2)=1.25, celldm(3)=1.5, celldm(4)=0.2, celldm(5)=0.6"
    atoms = read(espresso(f"ibrav={ibrav}, nat=1, {shape}", "ATOMIC_POSITIONS\nSi 0.1 0 0\n"), "a.in")
    assert_same(
        atoms, Atoms("Si", [[Bohr, 0, 0]], cell=5 * Bohr * np.array(twice_the_vectors), pbc=True), 1e-7
    )


def test_cp2k_repeats_a_cell_along_a_first(read):
    repeats = "MULTIPLE_UNIT_CELL 2 2 1"
    atoms = read(
        cp2k(f"&COORD\nHe 0 0 0\n&END\n&TOPOLOGY\n{repeats}\n&END", f"ABC 3 4 5\n{repeats}"), "a.inp"
    )
    assert_same(atoms, Atoms("He4", [[0, 0, 0], [3, 0, 0], [0, 4, 0], [3, 4, 0]], cell=[6, 8, 5], pbc=True))


STRETCHED = ROWS.replace("0.5", "0.75")


@pytest.mark.parametrize(
    ("name", "text", "charge"),
    [
        ("a.gjf", gaussian() + "--Link1--\n" + gaussian(STRETCHED, state="-1 3"), -1),
        ("joined.gjf", gaussian() + gaussian(STRETCHED), 1),
        ("qst.gjf", gaussian(route="opt=qst2") + f"product\n\n1 3\n{STRETCHED}\n", 1),
        ("a.inp", orca() + "$new_job\n" + orca(STRETCHED).replace("1 3", "-1 3"), -1),
        ("a.nw", nwchem() + f"task scf\ngeometry\n{STRETCHED}end\n", 1),
    ],
)
def test_several_jobs_are_a_trajectory(read, tmp_path, name, text, charge):
    with pytest.raises(InputError, match="several structures"):
        read(text, name)
    first, second = read_frames(tmp_path / name)
    assert (first.positions[1, 2], second.positions[1, 2]) == (0.5, 0.75)
    assert (electronic_state(first), electronic_state(second)) == (STATE, STATE | {"charge": charge})


@pytest.mark.parametrize(
    ("name", "text", "flag", "cause"),
    [
        ("a.gjf", gaussian() + "--Link1--\n# geom=check\n\nt\n\n1 1\n\n", "spin", "given as 3 and as 1"),
        ("a.inp", orca().replace("maxiter 9", "BrokenSym 1,1"), "spin", "BrokenSym flips spins"),
        ("a.nw", nwchem() + "task scf\ncharge -1\ntask scf\n", "charge", "given as 1 and as -1"),
        (
            "a.gjf",
            gaussian(route="guess=(mix,always)", state="1 1"),
            "spin",
            "breaks the symmetry of the spins",
        ),
        ("a.gjf", gaussian(route="guess=fragment=2", state="1 1 0 2 1 -2"), "spin", "breaks the symmetry"),
        ("a.inp", orca().replace("maxiter 9", "GuessMix 45"), "spin", "GuessMix flips spins"),
        ("a.inp", cp2k(MAGNETIC, dft="UKS"), "spin", "has a MAGNETIZATION"),
        ("a.inp", cp2k(MAGNETIC, dft="UKS\nMULTIPLICITY 1"), "spin", "has a MAGNETIZATION"),
        (
            "a.inp",
            cp2k(MAGNETIC.replace("MAGNETIZATION 2", "&BS\n&ALPHA\nNEL 2\n&END\n&END"), dft="UKS"),
            "spin",
            "&BS",
        ),
        (
            "a.in",
            IN_ANGSTROM["pw.in"].replace("tion=2", "tion=0 starting_magnetization(1)=-1"),
            "spin",
            "no tot_",
        ),
        ("a.in", IN_ANGSTROM["pw.in"].replace("1.0d0", "0.5"), "charge", "'0.5' is not a whole number"),
        (
            "a.in",
            IN_ANGSTROM["pw.in"].replace("tot_magnetization", "starting_magnetization(1)"),
            "spin",
            "no tot_",
        ),
    ],
)
def test_what_a_deck_leaves_unclear_the_user_has_to_give(read, name, text, flag, cause):
    atoms = read(text, name)
    with pytest.raises(InputError, match=f"{cause}.*Give it with --{flag}"):
        chosen_state(atoms, {})
    assert chosen_state(atoms, {flag: 4})[flag] == 4


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.gjf", gaussian(ROWS.replace("H ", "H-Bq ", 1)), "line 8: ghost atoms"),
        ("a.gjf", gaussian(NAMED), "line 8: 'oo' is neither a number nor a variable"),
        ("a.gjf", gaussian(f"{NAMED}\n{VALUES}".replace("1.45", "1.45 5 0.1")), "line 12: 'oo' is scanned"),
        ("a.gjf", gaussian(PEROXIDE.replace("H 2", "H 4")), "line 10: '4' does not name one earlier atom"),
        ("a.gjf", gaussian(PEROXIDE.replace("-115.0", "115.0 1")), "line 10: an atom that is placed by two"),
        ("a.gjf", gaussian("O 1 2 3\nH 1 0.97\n"), "line 8: a Z-matrix can only go on from three"),
        ("a.gjf", gaussian(f"{ROWS}Tv 4 0 0\n"), "line 10: the cell is periodic along 1"),
        ("a.gjf", "# hf geom=(check,huge)\n\nt\n\n0 1\n\n", "from a checkpoint file"),
        ("a.gjf", gaussian(state=""), "no line of charge and multiplicity"),
        ("a.inp", orca(ROWS.replace("H ", "H: ", 1)), "line 6: ghost atoms"),
        ("a.inp", orca().removesuffix("*\n"), "line 4: the file is cut short"),
        ("a.inp", "* xyzfile 0 1 gone.xyz", "line 1: there is no file .*gone.xyz"),
        (
            "a.nw",
            nwchem(f"symmetry c2v\n{ROWS}"),
            "line 4: cells, images, ghosts and other files are not read",
        ),
        ("a.nw", nwchem(f"system crystal\nend\n{ROWS}"), "line 4: cells, images"),
        ("a.nw", nwchem("load format xyz Ion.xyz\n"), "line 4: cells, images"),
        ("a.nw", nwchem(ROWS.replace("H ", "bqH ", 1)), "line 5: cells, images"),
        ("a.nw", nwchem(ROWS.replace("0.5", "0.5 charge 2", 1)), "line 5: cells, images"),
        ("a.nw", nwchem(state="nwpw\nsimulation_cell\nSC 20.0\nend\nend"), "line 12: cells, images"),
        ("a.nw", nwchem(heading="bohr"), "line 3: a known unit must follow the word"),
        ("a.nw", nwchem(heading="units furlongs"), "line 3: a known unit must follow the word"),
        ("a.tmol", CRYSTALS["a.tmol"].replace("periodic 3", "periodic 2"), "line 4: this is not read"),
        ("a.tmol", CRYSTALS["a.tmol"].replace("$periodic 3", ""), r"a crystal \$periodic 3 with one of"),
        ("a.tmol", f"$coord\n{COORD}$periodic 3\n$end", r"a crystal \$periodic 3 with one of"),
        ("a.tmol", f"$coord frac\n{COORD}$end", "line 1: fractional coordinates need"),
        ("a.tmol", f"$coord inch\n{COORD}$end", "line 1: 'inch' is not a unit"),
        ("a.tmol", f"$coord\n{COORD}0 0 3 q\n$end", "line 5: 'q' is not an atom"),
        ("a.tmol", f"$coord\n{COORD}$atoms\nh 2 mass = 2.014\n$end", "line 6: this is not read"),
        ("control", f"$coord\n{COORD}$closed shells\n a 1-4 ( 2 )\n$end", "line 5: this is not read"),
        ("a.tmol", f"$coord\n{COORD}$end\n" * 2, "line 6: this is not read"),
        (
            "a.inp",
            cp2k(dft="&POISSON\nPERIODIC XYZ\n&END"),
            "line 4: PERIODIC is XYZ here, but NONE in &CELL",
        ),
        (
            "a.inp",
            cp2k(cell="ABC 9 9 9\nSYMMETRY HEXAGONAL"),
            "line 10: the cell that is given is not HEXAGONAL",
        ),
        (
            "a.inp",
            cp2k(cell="ABC 9 9 9\nMULTIPLE_UNIT_CELL 2 1 1"),
            "line 10: MULTIPLE_UNIT_CELL must be the same",
        ),
        ("a.inp", cp2k(cell="ABC $a 9 9"), "line 9: the variable a is not set"),
        ("a.inp", cp2k("@INCLUDE a.inp"), "the files include each other"),
        ("a.inp", cp2k() + "&EXT_RESTART\nRESTART_FILE_NAME b\n&END", "takes its atoms from &EXT_RESTART"),
        ("a.inp", cp2k(f"&COORD\n{ROWS}&END\n&KIND H\nGHOST\n&END"), "line 18: ghost atoms"),
        ("a.in", CRYSTALS["si-scf.in"].replace("nat=2", "nat=1"), "line 4: it says 1 atoms, but .* has 2"),
        ("a.in", CRYSTALS["si-scf.in"].replace("ibrav=0", "space_group=227"), "line 4: the other atoms of a"),
        (
            "a.in",
            IN_ANGSTROM["pw.in"].replace("'mt'", "'2D'"),
            "line 4: '2d' makes the cell periodic in only",
        ),
        (
            "a.in",
            IN_ANGSTROM["pw.in"].replace("ibrav=1", "ibrav=8"),
            "line 4: ibrav = 8 is no lattice, or its",
        ),
        ("qchem.in", f"$molecule\n1 3\n{ROWS}$end\n", "is not known"),
    ],
    ids=lambda value: value[:30],
)
def test_faults_of_a_deck(read, name, text, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read(text, name)
