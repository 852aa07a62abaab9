"""The isotopes and the fixed atoms that a file states reach the structure, in every format."""

from pathlib import Path

import numpy as np
import pytest
from ase.constraints import FixAtoms
from ase.data import atomic_masses

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.structures import read_frames, read_structure
from tests.formats.geometry import test_logs
from tests.formats.geometry.test_decks import COORD, ROWS, cp2k, espresso, gaussian, nwchem, orca
from tests.formats.geometry.test_molfile import record
from tests.formats.geometry.test_structures import CIF, POSCAR, silicon

DATA = Path(__file__).parents[2] / "data" / "structures"
N, H, D = 14.007, 1.008, 2.0141
WITH_D = ROWS.replace("H", "D", 1)


def column(name, *values):
    rows = "".join(f"{row} {value}\n" for row, value in zip(ROWS.splitlines(), values, strict=True))
    return f"3\nProperties=species:S:1:pos:R:3:{name}\n{rows}"


def pw(rows=ROWS, species="N H", more=""):
    return espresso("ibrav=1 A=9 nat=3", f"ATOMIC_POSITIONS angstrom\n{rows}{more}", species)


def pdb(*ends):
    row = "HETATM    1 {:<4} UNL     1       0.000   0.000{:8.3f}  1.00  0.00          {:>2}\n"
    return "".join(row.format(name, index, element) for index, (name, element) in enumerate(ends))


def cp2k_with(rules):
    return f"{cp2k()}&MOTION\n&CONSTRAINT\n{rules}\n&END\n&END\n&END\n"


def fixed(atoms):
    """Return the fixed atoms counted from 0, or None if anything else is constrained."""
    if all(isinstance(own, FixAtoms) for own in atoms.constraints):
        return sorted(int(index) for own in atoms.constraints for index in own.index)
    return None


KIND = "&KIND {}\nELEMENT H\nMASS {}\n&END\n"
DEUTERATED = {
    "label.xyz": f"3\n\n{WITH_D}",
    "masses.xyz": column("masses:R:1", N, D, H),
    "mass.xyz": column("Mass:R:1", N, D, H),
    "POSCAR": "t\n1\n9 0 0\n0 9 0\n0 0 9\nN D H\n1 1 1\nCartesian\n0 0 0\n0 1 0.5\n0 -1 0.5\n",
    "element.pdb": pdb((" N", "N"), (" H1", "D"), (" H2", "H")),
    "name.pdb": pdb((" N", ""), (" D1", ""), (" H2", "")),
    "iso.gjf": gaussian(ROWS.replace("H", "H(Fragment=1,Iso=2)", 1)),
    "mass.gjf": gaussian("N\nH(iso=2.0141) 1 1.0\nH 1 1.0 2 104.0\n"),
    "label.gjf": gaussian(WITH_D),
    "orca.inp": orca(ROWS.replace("1.0 0.5", "1.0 0.5 M = 2.0141", 1)),
    "a.nw": nwchem(ROWS.replace("1.0 0.5", "1.0 0.5 mass 2.0141", 1)),
    "orca-file.inp": "* xyzfile 1 3 heavy.xyz\n",
    "cp2k.inp": cp2k(f"&COORD\n{ROWS.replace('H', 'H1', 1)}&END\n{KIND.format('H1', '[amu] 2.0141')}"),
    "cp2k-label.inp": cp2k(f"&COORD\n{WITH_D}&END\n&KIND D\nELEMENT H\n&END\n{KIND.format('N1', 1.008)}"),
    "cp2k-file.inp": cp2k("&TOPOLOGY\nCOORD_FILE_NAME heavy.xyz\nCOORD_FILE_FORMAT XYZ\n&END"),
    "pw.in": pw(ROWS.replace("H", "H2", 1), "N H2 H").replace("H2 1.0", "H2 2.0141d0"),
    "pw-label.in": pw(WITH_D, "N D H"),
}


@pytest.mark.parametrize("name", DEUTERATED)
def test_an_isotope_reaches_its_own_atom(read, tmp_path, name):
    (tmp_path / "heavy.xyz").write_text(DEUTERATED["label.xyz"])
    atoms = read(DEUTERATED[name], name)
    assert str(atoms.symbols) == "NH2"
    assert atoms.arrays["masses"] == pytest.approx([N, D, H], abs=1e-4)


def test_the_files_of_lithium_deuteride():
    assert read_structure(DATA / "isotope-lid.cif").get_masses() == pytest.approx([6.94, D], abs=1e-4)
    atoms = read_structure(DATA / "isotope-fixed-lid.in")
    assert (atoms.get_masses().tolist(), fixed(atoms)) == ([6.015, 2.0141], [0])


def test_the_images_of_a_site_have_its_isotope(read):
    text = silicon("F m -3 m", 0).replace("'Si'", "'Li D'").replace("Si1", "D1") + "Li1 0.5 0.5 0.5 1\n"
    assert read(text, "a.cif").get_masses() == pytest.approx([D] * 4 + [6.94] * 4, abs=1e-4)
    assert "masses" not in read(CIF.replace("Na", "Dy"), "a.cif").arrays


@pytest.mark.parametrize("v3000", [False, True])
def test_the_isotopes_of_a_molfile(read, v3000):
    atoms = read(record("[2H][13C]#N", v3000), "a.sdf")
    assert atoms.get_masses() == pytest.approx([D, 13.0034, N], abs=1e-4)


def test_cp2k_gives_an_element_its_mass_under_any_label_and_in_every_cell(read):
    repeats = "MULTIPLE_UNIT_CELL 2 1 1"
    subsys = f"&COORD\nH1 0 0 0\nO 0 0 1\n&END\n{KIND.format('H', 3)}&TOPOLOGY\n{repeats}\n&END"
    assert read(cp2k(subsys, f"ABC 3 4 5\n{repeats}"), "a.inp").get_masses().tolist() == [3, 15.999] * 2


def test_the_masses_of_a_data_set(tmp_path):
    np.savez(tmp_path / "a.npz", Z=[1, 1], R=np.arange(18.0).reshape(3, 2, 3), masses=[H, D])
    assert [atoms.get_masses().tolist() for atoms in read_frames(tmp_path / "a.npz")] == [[H, D]] * 3


def test_the_masses_in_logs(read, tmp_path):
    def log(*masses):
        rows = "".join(f" Atom 1 has atomic number  1 and mass  {mass}\n" for mass in masses)
        return test_logs.gaussian(0, 3, 1.04).replace(" 1\\1", f"{rows} 1\\1")

    assert "masses" not in read(log(14.00307, 1.00783), "a.log").arrays
    # The optimisation names the isotope, and only the job for the frequencies prints its mass.
    optimisation = test_logs.gaussian(0, 3, 1.0, 1.04).replace(" Input", " H(Iso=2) 0. 0. 1.\n Input", 1)
    (tmp_path / "a.log").write_text(optimisation + log(14.00307, D))
    assert [atoms.get_masses().tolist() for atoms in read_frames(tmp_path / "a.log")] == [[14.00307, D]] * 2
    table = "   0 N  7.0000  0  14.007  0.0 0.0 0.0\n   1 H  1.0000  0  {}  0.0 0.0 1.9\n"
    assert "masses" not in read(test_logs.orca(0, 3, 1.04) + table.format(H), "a.out").arrays
    assert read(test_logs.orca(0, 3, 1.04) + table.format(2.014), "a.out").get_masses().tolist() == [N, 2.014]


def alone(symbol, mass):
    deck = espresso("ibrav=1 A=9 nat=1", f"ATOMIC_POSITIONS\n{symbol} 0 0 0\n", symbol)
    return deck.replace(f"{symbol} 1.0", f"{symbol} {mass}")


@pytest.mark.parametrize(
    "species",
    ["Si 1.0", "Si 0", "Si -1", "Si 28.086", "Si 28", "H 1.00794", "H 1.01", "Cl 35.5", "Cu 64", "C 12"],
)
def test_a_dummy_or_a_rounded_weight_is_no_mass(read, species):
    assert "masses" not in read(alone(*species.split()), "a.in").arrays


@pytest.mark.parametrize(
    "species", ["H 2", "H 3.016", "Li 7.016", "B 10", "C 13.003", "O 18", "Si 27.977", "Pu 239"]
)
def test_an_isotope_of_pw_x_is_kept(read, species):
    (atom,) = read(alone(*species.split()), "a.in")
    assert atom.mass == float(species.split()[1]) != atomic_masses[atom.number]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.in", alone("O", 55.847), "line 7: 55.847 is the mass of no common isotope of O"),
        ("a.in", alone("C", 10.0), "line 7: 10 is the mass of no common isotope of C"),
        ("a.in", alone("H", 1.5), "line 7: 1.5 is the mass of no common isotope of H"),
        ("a.gjf", gaussian(ROWS.replace("H", "H(Iso=40)")), "line 8: H has no isotope 40"),
        ("a.gjf", gaussian(route="freq=ReadIsotopes"), "ReadIsotopes, whose list is not read"),
        (
            "a.inp",
            DEUTERATED["cp2k-file.inp"].replace("&TOP", f"{KIND.format('HW', 2)}&TOP"),
            "labels are not",
        ),
    ],
    ids=range(6),
)
def test_a_mass_that_cannot_be_trusted_is_refused(read, tmp_path, name, text, message):
    (tmp_path / "heavy.xyz").write_text(DEUTERATED["label.xyz"])
    with pytest.raises(InputError, match=message):
        read(text, name)


FIXED = {
    "a.nw": nwchem() + "constraints\n fix atom 2:3\nend\n",
    "a.xyz": column("move_mask:L:1", "T", "F", "F"),
    "flags.xyz": column("selective_dynamics:I:3", "1 1 1", "0 0 0", "0 0 0"),
    "a.gjf": gaussian("N 0 0 0 0\nH -1 0 1.0 0.5\nH -1 0 -1.0 0.5\n"),
    "redundant.gjf": gaussian(route="opt=modredundant") + "X 2 F\n3 F\n",
    "orca.inp": orca().replace("%scf maxiter 9", "%geom Constraints\n{C 1:2 C}\nend"),
    "cp2k.inp": cp2k_with("&FIXED_ATOMS\nCOMPONENTS_TO_FIX XYZ\nLIST 2..3"),
    "lists.inp": cp2k_with("&FIXED_ATOMS\nLIST 3\n&END\n&FIXED_ATOMS\nLIST 2 3"),
    "pw.in": pw("N 0 0 0 1 1 1\nH 0 1.0 0.5 0 0 0\nH 0 -1.0 0.5 0 0 0\n"),
    "coord": f"$coord\n{COORD.rstrip()} f\n$end\n",
    "geometry.in": "atom 0 0 0 N\n"
    + "".join(f"atom 0 {y} 0.5 H\n constrain_relaxation .true.\n" for y in (1, -1)),
}
OTHERWISE_CONSTRAINED = {
    "zcoord.nw": nwchem(f"{ROWS}zcoord\n bond 1 2 1.1 constant\nend\n"),
    "active.nw": nwchem() + "set geometry:actlist 1\n",
    "axes.tmol": f"$coord\n{COORD.replace('h f', 'h xy')}$end",
    "fix.tmol": f"$coord\n{COORD}$fix\n atoms: 1\n$end",
    "a.xyz": column("move_mask:L:3", "T T T", "F F F", "F T T"),
    "POSCAR": POSCAR.replace("Direct", "Selective\nDirect").replace("0.5\n", "0.5 T T F\n"),
    "bond.gjf": gaussian(route="opt=modredundant") + "X 2 F\nB 1 2 F\n",
    "constants.gjf": gaussian("N\nH 1 r\nH 1 r 2 a\n\nr 1.0\n\na 104.0\n", "opt=z-matrix"),
    "readopt.gjf": gaussian(route="opt=ReadOpt") + "noatoms atoms=H\n",
    "a.log": test_logs.gaussian(0, 3, 1.04).replace(" Input", " ! R1  R(1,2)  1.04  Frozen  !\n Input"),
    "orca.inp": orca().replace("%scf maxiter 9", "%geom Constraints {B 0 1 C} end"),
    "dollar.inp": orca(ROWS.replace("1.0 ", "1.0$ ", 1)),
    "orca.out": "|  2> %geom Constraints {A 1 0 2 C} end end\n" + test_logs.orca(0, 3, 1.04),
    "cp2k.inp": cp2k_with("&FIXED_ATOMS\nCOMPONENTS_TO_FIX Z\nLIST 2..3"),
    "beyond.inp": cp2k_with("&FIXED_ATOMS\nLIST 2..4"),
    "shake.inp": cp2k_with("&G3X3\nATOMS 1 2 3"),
    "pw.in": pw(ROWS.replace("0.5", "0.5 0 0 1")),
    "card.in": pw(more="CONSTRAINTS\n1\n'distance' 1 2\n"),
}


@pytest.mark.parametrize("name", FIXED)
def test_fixed_atoms(read, name):
    assert fixed(read(FIXED[name], name)) == [1, 2]


@pytest.mark.parametrize("name", OTHERWISE_CONSTRAINED)
def test_no_other_constraint_is_dropped(read, name):
    assert fixed(read(OTHERWISE_CONSTRAINED[name], name)) is None


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.gjf", gaussian(route="gen") + "N H 0\nS 1 1.0\n1.0 1.0\n"),
        ("a.inp", orca()),
        ("a.inp", cp2k()),
        ("a.in", pw()),
        ("a.nw", nwchem()),
    ],
    ids=range(5),
)
def test_a_plain_deck_has_neither(read, name, text):
    atoms = read(text, name)
    assert not atoms.constraints and "masses" not in atoms.arrays
