"""The formats that are left to ASE are read whole, or refused with the way to convert them."""

from pathlib import Path

import ase.io
import pytest
from ase.build import bulk

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.electrons import chosen_state, electronic_state
from aiida_vmclagrange.formats.geometry.structures import read_frames, read_structure
from tests.formats.geometry.compare import assert_same
from tests.formats.geometry.test_nuclei import column, fixed

DATA = Path(__file__).parents[2] / "data" / "structures"
VASPRUN = (DATA / "vasprun-o2-ispin2.xml").read_text()
OUTCAR = """ POTCAR:    PAW_PBE O 08Apr2002
 POTCAR:    PAW_PBE O 08Apr2002
   ions per type =               2
   ISPIN  =      2    spin polarized calculation?
   POMASS =  18.00
   ZVAL   =   6.00
   NELECT =      13.0000    total number of electrons
   NUPDOWN=      -1.0000    fix difference up-down
 k-points           NKPTS =      1   k-points in BZ     NKDIM =      1   number of bands    NBANDS=  8
 k-points in reciprocal lattice and weights: K
   0.0 0.0 0.0 1.0
 Iteration    1(   1)
 number of electron      13.0000000 magnetization       1.0000000
      direct lattice vectors                 reciprocal lattice vectors
  4.0 0.0 0.0 0.25 0.0 0.0
  0.0 4.0 0.0 0.0 0.25 0.0
  0.0 0.0 4.0 0.0 0.0 0.25
 POSITION                                       TOTAL-FORCE (eV/Angst)
 ---
  0.0 0.0 0.0 0.0 0.0 0.5
  0.0 0.0 1.3 0.0 0.0 -0.5
 ---
  FREE ENERGIE OF THE ION-ELECTRON SYSTEM (eV)
  ---
  free  energy   TOTEN  =        -9.0 eV

  energy  without entropy=       -9.0  energy(sigma->0) =       -9.0
"""
PW_OUT = """     Program PWSCF v.6.7
     number of atoms/cell      =            2
     number of electrons       =         2.00
     celldm(1)=  10.000000  celldm(2)=   0.000000
     crystal axes: (cart. coord. in units of alat)
               a(1) = (   1.000000   0.000000   0.000000 )
               a(2) = (   0.000000   1.000000   0.000000 )
               a(3) = (   0.000000   0.000000   1.000000 )

     atomic species   valence    mass     pseudopotential
        H1             1.00     1.00000     H ( 1.00)
        H2             1.00     2.01410     H ( 1.00)

     site n.     atom                  positions (alat units)
         1           H2  tau(   1) = (   0.0000000   0.0000000   0.0000000  )
         2           H1  tau(   2) = (   0.0000000   0.0000000   0.1400000  )
!    total energy              =      -2.2 Ry
     total magnetization       =     0.00 Bohr mag/cell
     absolute magnetization    =     0.00 Bohr mag/cell
ATOMIC_POSITIONS (bohr)
H2 0.0 0.0 0.0 0 0 0
H1 0.0 0.0 1.5
!    total energy              =      -2.3 Ry
"""
CELL = """%block lattice_abc
4 4 4
90 90 90
%endblock lattice_abc
%block positions_frac
H 0 0 0
H 0.5 0 0
%endblock positions_frac
"""
AIMS = "lattice_vector 4 0 0\nlattice_vector 0 4 0\nlattice_vector 0 0 4\natom 0 0 0 H\natom 2 0 0 H\n"
FILES = {"vasprun.xml": VASPRUN, "OUTCAR": OUTCAR, "pw.out": PW_OUT, "geometry.in": AIMS}


@pytest.mark.parametrize("name", ["afm-nspden.abi", "repeat-count.abi", "xcart-angstrom.abi"])
@pytest.mark.parametrize("suffix", [".abi", ".in"])
def test_abinit_is_refused(read, name, suffix):
    with pytest.raises(InputError, match=r"format abinit.*POSCAR with `prtposcar 1`"):
        read((DATA / name).read_text(), f"a{suffix}")


@pytest.mark.parametrize("name", ["a.res", "a.gro", "a.con", "a.xsd", "a.magres", "a.lammps-data"])
def test_a_format_that_is_not_known_to_be_read_whole_is_refused(tmp_path, name):
    ase.io.write(tmp_path / name, bulk("Si"))
    with pytest.raises(InputError, match=r"may misread the format .* with its own program or `ase convert`"):
        read_structure(tmp_path / name)


@pytest.mark.parametrize("name", ["a.gen", "a.xsf", "XDATCAR", "geometry.in", "a.cell"])
def test_a_text_for_ase_may_be_saved_in_any_way(read, tmp_path, name):
    crystal = bulk("LiH", "rocksalt", a=4.0)
    crystal.set_scaled_positions([[0.1, 0.2, 0.3], [0.6, 0.7, 0.8]])
    ase.io.write(tmp_path / name, crystal)
    text = (tmp_path / name).read_text().replace("\n", "\r\n")
    assert_same(read(text.encode("utf-16"), name), crystal, 1e-6)


def test_what_ase_passes_over_in_the_output_of_vasp(read, tmp_path):
    (tmp_path / "CONTCAR").write_text("t\n1\n4 0 0\n0 4 0\n0 0 4\nO\n1\nSelective\nDirect\n0 0 0 F F F\n")
    atoms = read(OUTCAR, "OUTCAR")
    assert electronic_state(atoms) == {"charge": -1, "spin": 1}
    assert (atoms.get_masses().tolist(), fixed(atoms), atoms.get_forces()[0, 2]) == ([18, 18], [], 0.5)
    atoms = read(VASPRUN.replace("-1.0000", "2.0000"), "vasprun.xml")
    assert electronic_state(atoms) == {"charge": 0, "spin": 2} and "masses" not in atoms.arrays
    atoms = read(VASPRUN.replace('ISPIN">     2', 'ISPIN">     1').replace("16.00", "18.00"), "vasprun.xml")
    assert (chosen_state(atoms, {}), atoms.get_masses().tolist()) == ({"charge": 0}, [18, 18])


def test_what_ase_passes_over_in_the_output_of_pw_x(tmp_path):
    (tmp_path / "pw.out").write_text(PW_OUT)
    found = [
        (x.get_masses().tolist(), fixed(x), chosen_state(x, {})) for x in read_frames(tmp_path / "pw.out")
    ]
    assert found == [([2.0141, 1.008], [0], {"charge": 0})] * 2


def test_masses_and_fixed_atoms_of_castep(read):
    rules = "".join(f"{axis + 1} H 2 {' '.join('01'[i == axis] for i in range(3))}\n" for axis in range(3))
    blocks = {"species_mass": "H 2.014\n", "ionic_constraints": rules}
    atoms = read(
        CELL + "".join(f"%block {key}\n{rows}%endblock {key}\n" for key, rows in blocks.items()), "a.cell"
    )
    assert (atoms.get_masses().tolist(), fixed(atoms)) == ([2.014] * 2, [1])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("vasprun.xml", VASPRUN),
        ("vasprun.xml", VASPRUN.replace("-1.0000", "0.0000")),
        ("vasprun.xml", VASPRUN.replace('ISPIN">     2', 'LNONCOLLINEAR"> T').replace('"int"', '"logical"')),
        ("OUTCAR", OUTCAR.replace("13.0", "12.0").replace(" 1.0000000", " 0.0000000")),
        (
            "pw.out",
            PW_OUT.split("ATOMIC")[0].replace("magnetization    =     0.00", "magnetization    =     1.80"),
        ),
        ("a.cell", CELL.replace("H 0 0 0", "H 0 0 0 spin=1").replace("0.5 0 0", "0.5 0 0 spin=-1")),
        ("geometry.in", AIMS.replace("H\n", "H\ninitial_moment 0.3\n", 1) + "initial_moment -0.3\n"),
        ("a.xyz", column("magnetic_moments:R:1", 0, 1, -1)),
        ("a.xyz", column("magmoms:R:1 charge=1 multiplicity=1", 0, 1, -1)),
    ],
    ids=range(9),
)
def test_a_magnetic_file_does_not_become_a_closed_shell(read, name, text):
    atoms = read(text, name)
    with pytest.raises(InputError, match=r"closed shell\. Give it with --spin"):
        chosen_state(atoms, {})
    assert chosen_state(atoms, {"spin": 2})["spin"] == 2


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.cell", CELL.replace("H 0 0 0", "H 0 0 0 MIXTURE:( 1 0.5 )"), "misread its 'MIXTURE'"),
        ("a.cell", f"{CELL}FIX_ALL_IONS : true\n", "misread its 'FIX_ALL_IONS : t"),
        ("a.cell", CELL.replace("4 4 4", "a0\n4 4 4"), "misread its 'a0'"),
        ("OUTCAR", OUTCAR.replace("   NELECT", "   VCA    =   0.50\n   NELECT"), "misread its 'VCA = 0.50'"),
        ("geometry.in", f"{AIMS}empty 1 1 1 H\n", "misread its 'empty'"),
        ("geometry.in", f"{AIMS}constrain_relaxation .TRUE.\n", "misread its 'constrain_relaxation .TRUE.'"),
        (
            "geometry.in",
            AIMS.replace("0 4\n", "0 4\nconstrain_relaxation .true.\n"),
            "misread its 'lattice_v",
        ),
        ("a.extxyz", (DATA / "half-occupied.extxyz").read_text(), "there are partial occupancies"),
        (
            "pw.out",
            PW_OUT.split("H2 0.0")[0] + "!    total energy = 1 Ry\n",
            "cannot be read as espresso-out",
        ),
    ],
    ids=range(9),
)
def test_a_file_that_ase_would_misread_is_refused(read, name, text, message):
    with pytest.raises(InputError, match=message):
        read(text, name)
