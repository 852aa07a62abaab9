"""The logs of other programs give their frames. The logs here are cut down to the lines that are read."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.calculators.singlepoint import SinglePointCalculator
from ase.db import connect

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.electrons import chosen_state, electronic_state
from aiida_vmclagrange.formats.geometry.structures import read_frames, read_structure
from tests.formats.geometry.compare import assert_same


def gaussian(charge, multiplicity, *bonds):
    steps = "".join(
        " Input orientation:\n ---\n Center\n Number\n ---\n"
        f" 1 7 0 0.0 0.0 0.0\n 2 1 0 0.0 0.0 {bond}\n ---\n"
        f" SCF Done:  E(UHF) =  -54.{index} A.U.\n"
        for index, bond in enumerate(bonds)
    )
    state = (
        f" Charge = {charge:2} Multiplicity = {multiplicity}\n Charge =  0 Multiplicity = 4 in fragment 1.\n"
    )
    return f" Entering Gaussian System\n{state}{steps} 1\\1\\GINC\n Normal termination of Gaussian 16.\n"


def orca(charge, multiplicity, *bonds):
    first, *later = (
        f"CARTESIAN COORDINATES (ANGSTROEM)\n---\n  N 0.0 0.0 0.0\n  H 0.0 0.0 {bond}\n\n" for bond in bonds
    )
    state = f" Total Charge  Charge ....  {charge}\n Multiplicity  Mult  ....  {multiplicity}\n"
    return f"* O   R   C   A *\n{first}{state}{''.join(later)}****ORCA TERMINATED NORMALLY****\n"


@pytest.mark.parametrize("name", ["job.log", "job.out"])
@pytest.mark.parametrize("log", [gaussian, orca])
def test_a_log_gives_charge_and_spin(read, log, name):
    found = read(log(-1, 2, 1.04).replace("\n", "\r\n"), name)
    assert_same(found, Atoms("NH", [[0, 0, 0], [0, 0, 1.04]]))
    assert electronic_state(found) == {"charge": -1, "spin": 1}
    with pytest.raises(InputError, match="leave out --unit bohr"):
        read(log(-1, 2, 1.04), name, "bohr")


@pytest.mark.parametrize("log", [gaussian, orca])
def test_each_job_of_a_log_has_its_own_state(tmp_path, log):
    (tmp_path / "a.log").write_text(log(0, 3, 1.0, 1.04) + log(0, 3, 1.04) + log(1, 2, 1.04))
    found = [(x.positions[1, 2], *electronic_state(x).values()) for x in read_frames(tmp_path / "a.log")]
    assert found == [(1.0, 0, 2), (1.04, 0, 2), (1.04, 1, 1)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            orca(0, 3, 1.04) + "   1 H     0.0000    0     1.008    0.0    0.0    1.9\n",
            "ghost or dummy atoms",
        ),
        (orca(0, 3, 1.04).split("  H")[0], "cut short"),
        (orca(0, 3, 1.04).replace("Total", "No"), "the log does not print it"),
        (
            gaussian(0, 1, 1.04).replace(" 1\\1", " S**2 before annihilation 1.0213,\n 1\\1"),
            "breaks the symmetry",
        ),
        (
            gaussian(0, 3, 1.04).replace(" Input", " H(Iso=2) 0. 0. 1.04\n Input"),
            "does not print their masses",
        ),
        (gaussian(0, 3, 1.04).replace("Charge", ""), "the log does not print it"),
        (gaussian(0, 3, 1.04).replace("0.0\n 2", "0.0 2"), "there are no atoms"),
    ],
    ids=range(7),
)
def test_faults_of_a_log(read, text, message):
    with pytest.raises(InputError, match=message):
        chosen_state(read(text, "a.out"), {})


def test_types_of_lammps_are_not_taken_for_elements(read):
    head = "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n1\nITEM: BOX BOUNDS pp pp pp\n" + "0 9\n" * 3
    assert str(read(f"{head}ITEM: ATOMS id element x y z\n1 Ne 0 0 0\n", "a.dump").symbols) == "Ne"
    with pytest.raises(InputError, match="would misread its 'ITEM: ATOMS id type x y z'"):
        read(f"{head}ITEM: ATOMS id type x y z\n1 2 0 0 0\n", "a.dump")


@pytest.mark.parametrize("name", ["a.gen", "a.xsf"])
def test_joined_files_of_one_structure_are_refused(read, tmp_path, name):
    ase.io.write(tmp_path / name, box := molecule("N2", vacuum=3, pbc=True))
    assert_same(read_structure(tmp_path / name), box, 1e-4)
    with pytest.raises(InputError, match="several structures, of which only one"):
        read((tmp_path / name).read_text().rstrip() + "\n" + (tmp_path / name).read_text(), name)


def test_a_unit_that_ase_has_applied_is_not_applied_again(tmp_path):
    ase.io.write(tmp_path / "a.cube", box := molecule("N2", vacuum=3, pbc=True))
    assert_same(read_structure(tmp_path / "a.cube", "bohr"), box, 1e-4)


@pytest.mark.parametrize("name", ["a.extxyz", "a.traj", "a.json", "geometry.in"])
def test_charges_and_moments_of_the_atoms_are_added_up(tmp_path, name):
    ion = molecule("O2")
    ion.set_initial_charges([-1, -1])
    ase.io.write(tmp_path / name, ion)
    assert electronic_state(read_structure(tmp_path / name)) == {"charge": -2, "spin": 2}


def test_computed_moments_and_the_keys_of_a_database(tmp_path):
    atoms = molecule("O2")
    atoms.calc = SinglePointCalculator(atoms, magmoms=[0.4, 0.4], magmom=0.99)
    connect(tmp_path / "a.db").write(atoms, total_charge=1)
    assert electronic_state(read_structure(tmp_path / "a.db")) == {"charge": 1, "spin": 1}


@pytest.mark.parametrize(
    ("arguments", "flag", "cause"),
    [
        ({"charges": [0.4, 0.4]}, "charge", "charges of the atoms add up to 0.80"),
        ({"magmoms": [1.2, 1.2]}, "spin", "magnetic moments add up to 2.40"),
        ({"magmoms": [1, -1]}, "spin", "moments cancel"),
        ({"magmoms": np.eye(3)[:2]}, "spin", "not collinear"),
        ({"info": {"spin": 0, "multiplicity": 3}}, "spin", "does not go with a multiplicity of 3"),
    ],
)
def test_what_atoms_leave_unclear(arguments, flag, cause):
    with pytest.raises(InputError, match=f"{cause}.*--{flag}"):
        chosen_state(Atoms("O2", **arguments), {})
    assert chosen_state(Atoms("O2", **arguments), {flag: 2}) == {flag: 2}


@pytest.mark.parametrize(
    ("comment", "flag"), [("triplet oxygen", "spin"), ("0 3", "spin"), ("-2 1", "charge")]
)
def test_a_comment_that_hints_at_a_state_is_not_passed_over(read, comment, flag):
    with pytest.raises(InputError, match=f"comment line.*--{flag}"):
        chosen_state(read(f"2\n{comment}\nO 0 0 0\nO 0 0 1.2\n"), {})


def test_formal_charges_of_a_pdb_file(read):
    row = "HETATM    1  O   UNL     1       0.000   0.000   {:.3f}  1.00  0.00           O1-\n"
    assert electronic_state(read(row.format(0) + row.format(1.49), "a.pdb")) == {"charge": -2}
