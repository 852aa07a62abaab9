"""Exported data sets read back rightly in ASE, in NumPy and in our own reader."""

import json

import ase.io
import numpy as np
import pytest
from ase import Atoms

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.electrons import electronic_state
from aiida_vmclagrange.formats.geometry.structures import read_frames
from aiida_vmclagrange.formats.metadata import with_state
from aiida_vmclagrange.formats.results.datasets import LabelledFrame, write_dataset
from aiida_vmclagrange.model.forces import Estimate, Forces

# CODATA: eV in a hartree, eV/Å in a hartree/bohr, and GPa in a hartree/bohr^3 and in an eV/Å^3.
EV, EV_PER_ANGSTROM, GPA, GPA_OF_ASE = 27.211386, 51.422067, 29421.016, 160.21766
PUSH = np.array([[-0.02, 0.001, 0.0], [0.02, -0.001, 0.0]])
SPREAD = np.random.default_rng(0).normal(size=(4, 6)) * 1e-4
ERRORS = np.linalg.norm(SPREAD, axis=0).reshape(2, 3)
STRESS = np.array([-1, -2, -3, 0.4, 0.5, 0.6]) * 1e-3
INFO = {"uuid": "0e123456-1234-1234-1234-123456789012", "frame": 7, "method": "VMC"}


def frame(periodic=False, **info):
    def parts(biased, unbiased, error):
        values = {"biased": biased, "correction": unbiased - biased, "unbiased": unbiased}
        return {part: Estimate(np.array(value), np.array(error)) for part, value in values.items()}

    atoms = Atoms("H2", [[0, 0, 0], [0.6, 0, 0]], cell=np.eye(3) * 3 * periodic, pbc=periodic)
    result = Forces(
        symbols=("H", "H"),
        energy=Estimate(np.array(-1.1), np.array(1e-3)),
        forces=parts(0.5 * PUSH, PUSH, ERRORS),
        pressure=parts(1e-3, 2e-3, 1e-5) if periodic else {},
        covariance=SPREAD.T @ SPREAD,
        samples=1000,
        blocks=16,
        core_seconds=1.0,
        stress=parts(0.5 * STRESS, STRESS, np.full(6, 1e-5)) if periodic else {},
        stress_covariance=1e-10 * np.eye(6) if periodic else None,
        forces_stress_covariance=np.full((6, 6), 1e-10) if periodic else None,
    )
    return LabelledFrame(with_state(atoms, charge=1, spin=1), result, INFO | info)


def test_a_crystal_has_its_stress_in_both_formats_and_a_molecule_has_none(tmp_path):
    for name in "set.extxyz", "set.npz":
        write_dataset(tmp_path / name, [frame(), frame(periodic=True)], covariance=True)
    molecule, crystal = ase.io.read(tmp_path / "set.extxyz", ":")
    arrays, unit = dict(np.load(tmp_path / "set.npz")), GPA / GPA_OF_ASE
    for stress in (
        crystal.get_stress(),
        crystal.info["REF_stress"],
        2 * crystal.info["biased_stress"],
        arrays["stress"][1],
    ):
        assert stress == pytest.approx(STRESS * unit)
    assert np.sqrt(np.diag(crystal.info["stress_covariance"])) == pytest.approx(crystal.info["stress_error"])
    assert crystal.info["forces_stress_covariance"] == pytest.approx(1e-10 * unit * EV_PER_ANGSTROM)
    assert "stress" not in molecule.calc.results and np.isnan(arrays["stress_covariance"][0]).all()


def test_ase_reads_the_unbiased_forces_in_its_own_units(tmp_path):
    write_dataset(tmp_path / "set.extxyz", [frame(), frame(periodic=True)], covariance=True)
    molecule, crystal = ase.io.read(tmp_path / "set.extxyz", ":")
    assert molecule.get_potential_energy() == molecule.info["REF_energy"] == pytest.approx(-1.1 * EV)
    assert molecule.info["energy_error"] == pytest.approx(1e-3 * EV)
    for forces in (
        molecule.get_forces(),
        molecule.arrays["REF_forces"],
        2 * molecule.arrays["biased_forces"],
    ):
        assert forces == pytest.approx(PUSH * EV_PER_ANGSTROM)
    assert molecule.arrays["forces_error"] == pytest.approx(ERRORS * EV_PER_ANGSTROM, abs=1e-8)
    assert molecule.info["forces_covariance"] == pytest.approx(SPREAD.T @ SPREAD * EV_PER_ANGSTROM**2)
    assert {name: molecule.info[name] for name in INFO} == INFO
    assert molecule.info["units"]["forces"] == "eV/angstrom"
    assert not molecule.pbc.any() and "pressure" not in molecule.info
    assert crystal.pbc.all() and crystal.get_volume() == pytest.approx(27)
    assert crystal.info["pressure"] * GPA_OF_ASE == pytest.approx(2e-3 * GPA)


def test_an_export_can_be_labelled_again(tmp_path):
    write_dataset(tmp_path / "set.xyz", [frame(), frame(periodic=True)], covariance=True)
    for atoms in read_frames(tmp_path / "set.xyz"):
        assert atoms.get_distance(0, 1) == pytest.approx(0.6)
        assert electronic_state(atoms) == {"charge": 1, "spin": 1}


def test_npz_needs_no_pickle(tmp_path):
    write_dataset(tmp_path / "set.npz", [frame(), frame(periodic=True)])
    with np.load(tmp_path / "set.npz", allow_pickle=False) as file:
        assert file["forces"] == pytest.approx(np.array([PUSH, PUSH]) * EV_PER_ANGSTROM)
        assert file["pressure"] * GPA_OF_ASE == pytest.approx([np.nan, 2e-3 * GPA], nan_ok=True)
        assert file["uuid"].tolist() == [INFO["uuid"]] * 2
        assert json.loads(file["units"].item())["energy"] == "eV"
        assert file["format_version"] == 1 and "forces_covariance" not in file


@pytest.mark.parametrize("name", ['x" energy=5 y="', "two\nlines", "back\\", "a=b 'c' {d} [é]"])
def test_text_in_a_header_stays_text(tmp_path, name):
    write_dataset(tmp_path / "set.extxyz", [frame(method=f"lda {name}", after=3)])
    atoms = ase.io.read(tmp_path / "set.extxyz")
    assert atoms.info["method"].split() == f"lda {name}".split()
    assert atoms.info["after"] == 3 and atoms.get_potential_energy() == pytest.approx(-1.1 * EV)


def test_a_refused_export_leaves_the_old_file(tmp_path):
    path = tmp_path / "set.npz"
    path.write_text("old")
    with pytest.raises(InputError, match="same number of atoms"):
        write_dataset(path, [frame(), frame()._replace(atoms=Atoms("H3"))])
    assert path.read_text() == "old"
    for name, cause in (("set.csv", "must end in"), ("missing/set.xyz", "cannot be written")):
        with pytest.raises(InputError, match=cause):
            write_dataset(tmp_path / name, [frame()])


OWN = """2
Properties=species:S:1:pos:R:3:dft_forces:R:3:forces:R:3:site:S:1:move_mask:L:1 config_type=dimer \
energy=-31.5 method="my DFT" stress="1 0 0 0 1 0 0 0 1" REF_energy=3.5 input_energy=2.5 file=a.out spin=0
D 0 0 0 0.1 0 0 0.2 0 0 a F
H 0.6 0 0 -0.1 0 0 -0.2 0 0 b T
"""


@pytest.fixture
def with_own_keys(tmp_path):
    (tmp_path / "own.extxyz").write_text(OWN)
    return frame()._replace(atoms=with_state(read_frames(tmp_path / "own.extxyz")[0], charge=0, spin=2))


@pytest.mark.parametrize("name", ["set.extxyz", "set.npz"])
def test_a_frame_keeps_its_own_keys_and_columns(tmp_path, with_own_keys, name):
    write_dataset(tmp_path / name, [with_own_keys, frame()])
    if name.endswith("npz"):
        with np.load(tmp_path / name, allow_pickle=False) as file:
            found = {key: file[key][0] for key in file if file[key].ndim}
            assert file["config_type"][1] == "" and np.isnan(file["dft_forces"][1]).all()
    else:
        atoms = ase.io.read(tmp_path / name, 0)
        found = (
            atoms.info | atoms.arrays | {"energy": atoms.get_potential_energy(), "forces": atoms.get_forces()}
        )
    assert (found["config_type"], found["input_method"], found["method"]) == ("dimer", "my DFT", "VMC")
    assert [found[f"input_{key}"] for key in ("input_energy", "energy", "REF_energy")] == [-31.5, 2.5, 3.5]
    assert (found["dft_forces"][0, 0], found["input_forces"][0, 0]) == (0.1, 0.2)
    assert list(found["site"]) == ["a", "b"] and list(found["input_move_mask"]) == [False, True]
    assert found["masses"] == pytest.approx([2.014, 1.008], abs=1e-3)
    # Our labels are whole, on the fixed atom too, and the file's stress does not pass for one of them.
    assert found["energy"] == pytest.approx(-1.1 * EV) and found["forces"] == pytest.approx(
        PUSH * EV_PER_ANGSTROM
    )
    assert "stress" not in found and "input_stress" in found
    assert (found["total_charge"], found["total_spin"]) == (0, 3)
    states = [electronic_state(own) for own in read_frames(tmp_path / name)]
    assert states == [{"charge": 0, "spin": 2}, {"charge": 1, "spin": 1}]


ODD = {
    "a b=c": 'x" energy=5 \\',
    "nested": {"k": 'é "q" \\'},
    "empty": "",
    "Lattice": "fcc",
    "list": [1, "a"],
}


def test_odd_keys_of_a_frame_stay_data(tmp_path):
    odd = frame()
    odd.atoms.info |= ODD
    odd.atoms.arrays |= {"a:b": np.array(["two words", ""]), "tensor": np.ones((2, 3, 3))}
    write_dataset(tmp_path / "set.extxyz", [odd])
    atoms = ase.io.read(tmp_path / "set.extxyz")
    assert [atoms.info[key] for key in ("a_b_c", "nested", "input_Lattice", "list")] == [
        ODD[key] for key in ("a b=c", "nested", "Lattice", "list")
    ]
    assert atoms.get_potential_energy() == pytest.approx(-1.1 * EV) and not atoms.cell.any()
    assert list(atoms.arrays["a_b"]) == ["two_words", "_"] and atoms.arrays["tensor"].shape == (2, 9)
    write_dataset(tmp_path / "set.npz", [odd, frame()])
    with np.load(tmp_path / "set.npz", allow_pickle=False) as file:
        assert json.loads(file["nested"][0]) == ODD["nested"] and file["a b=c"][0] == ODD["a b=c"]


def stretched(length, **info):
    other = frame(**info)
    other.atoms.positions[1, 0] = length
    return other


@pytest.mark.parametrize("name", ["set.extxyz", "set.npz"])
@pytest.mark.parametrize(
    ("later", "is_kept"),
    [
        ([stretched(0.8, uuid="finer"), stretched(0.9), stretched(0.7)], False),
        ([stretched(0.7)], True),
        ([stretched(0.7), stretched(0.9)], True),
        ([stretched(0.7, method="DMC"), stretched(0.8, method="DMC")], True),
    ],
)
def test_labels_that_are_not_renewed_are_kept(tmp_path, name, later, is_kept):
    path = tmp_path / name
    assert write_dataset(path, [stretched(0.7), stretched(0.8)]) is None
    before = path.read_bytes()
    backup = write_dataset(path, later)
    assert len(read_frames(path)) == len(later)
    assert (backup.name, backup.read_bytes()) == (f"{name}.~1~", before) if is_kept else backup is None


def test_a_file_that_we_did_not_write_is_kept_each_time(tmp_path):
    for number in 1, 2:
        (tmp_path / "set.xyz").write_text(OWN * number)
        assert write_dataset(tmp_path / "set.xyz", [frame()]).name == f"set.xyz.~{number}~"
    assert (tmp_path / "set.xyz.~1~").read_text() == OWN


def test_a_key_that_speaks_of_the_cell_does_not_keep_an_npz_from_being_read(tmp_path):
    crystal = frame(periodic=True)
    crystal.atoms.info["cell_volume"] = 27.0
    write_dataset(tmp_path / "set.npz", [crystal])
    (atoms,) = read_frames(tmp_path / "set.npz")
    assert atoms.get_volume() == pytest.approx(atoms.info["cell_volume"]) and atoms.pbc.all()
