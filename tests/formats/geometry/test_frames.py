"""The frames of a trajectory are selected, keep their labels, and are held to the limits."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.singlepoint import SinglePointCalculator

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.electrons import electronic_state
from aiida_vmclagrange.formats.geometry.structures import read_frames, read_structure
from aiida_vmclagrange.formats.text import limits
from tests.formats.geometry.compare import assert_same

CP2K = Path(__file__).parents[2] / "data" / "cp2k_coordinates"
KCAL_PER_MOL_IN_EV = 0.0433641


@pytest.fixture
def frames():
    rng, frames = np.random.default_rng(1), []
    for step in range(12):
        atoms = molecule("H2O")
        atoms.positions += rng.normal(0, 0.05, (3, 3))
        atoms.info |= {"step": step, "origin": "a test", "dipole_guess": rng.normal(size=3)}
        atoms.arrays["shares"] = rng.normal(size=3)
        atoms.calc = SinglePointCalculator(atoms, energy=rng.normal(), forces=rng.normal(size=(3, 3)))
        frames.append(atoms)
    return frames


@pytest.fixture
def trajectory(tmp_path, frames):
    ase.io.write(tmp_path / "run.extxyz", frames)
    return tmp_path / "run.extxyz"


@pytest.fixture
def rmd17(frames):
    return {
        "nuclear_charges": frames[0].numbers.astype(np.uint8),
        "coords": np.array([atoms.positions for atoms in frames]),
        "energies": np.array([atoms.get_potential_energy() for atoms in frames]) / KCAL_PER_MOL_IN_EV,
        "forces": np.array([atoms.get_forces() for atoms in frames]) / KCAL_PER_MOL_IN_EV,
    }


def assert_same_frames(found, frames):
    for index, (atoms, expected) in enumerate(zip(found, frames, strict=True)):
        assert atoms.info["frame"] == index
        assert atoms.numbers.tolist() == expected.numbers.tolist()
        np.testing.assert_allclose(atoms.positions, expected.positions, atol=1e-8)
        np.testing.assert_allclose(atoms.get_forces(), expected.get_forces(), rtol=1e-6, atol=1e-8)
        assert atoms.get_potential_energy() == pytest.approx(expected.get_potential_energy())


@pytest.mark.parametrize("name", ["run.extxyz", "run.xyz.gz", "run.traj"])
def test_labels_and_info_are_kept(tmp_path, frames, name):
    ase.io.write(tmp_path / name, frames)
    found = read_frames(tmp_path / name)
    assert_same_frames(found, frames)
    assert (found[5].info["step"], found[5].info["origin"]) == (5, "a test")
    np.testing.assert_allclose(found[5].info["dipole_guess"], frames[5].info["dipole_guess"])


def test_ase_readers_columns_are_kept(trajectory, frames):
    np.testing.assert_allclose(
        read_frames(trajectory)[5].arrays["shares"], frames[5].arrays["shares"], atol=1e-8
    )


@pytest.mark.parametrize("stress", ["1 2 3 4 5 6", "1 6 5 6 2 4 5 4 3"])
def test_every_key_of_a_frame_is_kept(tmp_path, stress):
    keys = f'empty="" config_type=dimer stress="{stress}" note="at stress=3" blank= frame=7'
    (tmp_path / "a.xyz").write_text(f"1\n{keys}\nHe 0 0 0\n")
    (atoms,) = read_frames(tmp_path / "a.xyz")
    assert atoms.info == {"config_type": "dimer", "note": "at stress=3", "input_frame": 7, "frame": 0}
    assert atoms.get_stress().tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(("charge", "multiplicity"), [(0, 1), (0, 3), (1, 2), (-1, 4)])
def test_the_state_of_our_data_sets_reads_back(tmp_path, frames, charge, multiplicity):
    """Neither the words of a warning nor the user's own moments change the state that was computed."""
    state = {
        "charge": charge,
        "multiplicity": multiplicity,
        "total_charge": charge,
        "total_spin": multiplicity,
    }
    frames[0].info |= state | {"format_version": 1, "warnings": "Try spin 6, or a charge: none is a triplet."}
    frames[0].set_initial_magnetic_moments([0, 1, -1])
    ase.io.write(tmp_path / "a.extxyz", frames[0])
    np.savez(tmp_path / "a.npz", numbers=frames[0].numbers, positions=frames[0].positions, **state)
    for name in ("a.extxyz", "a.npz"):
        assert electronic_state(read_structure(tmp_path / name)) == {
            "charge": charge,
            "spin": multiplicity - 1,
        }


def test_the_other_arrays_of_an_npz_file_are_kept(tmp_path, rmd17):
    others = {"old_indices": np.arange(12) + 100, "dft_forces": 2 * rmd17["forces"], "theory": "PBE"}
    np.savez(tmp_path / "set.npz", **rmd17, **others, pickled=np.array([{}]))
    (atoms,) = read_frames(tmp_path / "set.npz", "5")
    assert atoms.info == {"old_indices": 105, "theory": "PBE", "frame": 5}
    assert atoms.arrays["dft_forces"].tolist() == others["dft_forces"][5].tolist()


def test_a_unit_scales_lengths_and_keeps_labels(trajectory, frames):
    (atoms,) = read_frames(trajectory, "4", "bohr")
    np.testing.assert_allclose(atoms.positions, 0.52917721 * frames[4].positions, atol=1e-8)
    np.testing.assert_allclose(atoms.get_forces(), frames[4].get_forces(), atol=1e-8)


@pytest.mark.parametrize("names", [("nuclear_charges", "coords", "energies", "forces"), "zREF"])
def test_md17_comes_out_in_ev(tmp_path, frames, rmd17, names):
    np.savez(tmp_path / "set.npz", **dict(zip(names, rmd17.values(), strict=True)))
    assert_same_frames(read_frames(tmp_path / "set.npz"), frames)
    with pytest.raises(InputError, match="several structures"):
        read_structure(tmp_path / "set.npz")


def test_npz_with_capital_names_has_no_energy_of_a_known_unit(tmp_path, frames, rmd17):
    np.savez(tmp_path / "set.npz", **dict(zip("ZREF", rmd17.values(), strict=True)))
    for found, expected in zip(read_frames(tmp_path / "set.npz"), frames, strict=True):
        assert_same(found, expected)
        assert found.calc is None
    np.savez(tmp_path / "set.npz", **dict(zip("ZREF", rmd17.values(), strict=True)), e_unit="kcal/mol")
    assert_same_frames(read_frames(tmp_path / "set.npz"), frames)


def test_npz_of_several_molecules_with_their_charges(tmp_path):
    positions = np.arange(18.0).reshape(2, 3, 3)
    np.savez(tmp_path / "set.npz", N=[3, 2], Z=[[8, 1, 1], [8, 1, 0]], R=positions, Q=[0.0, -1.0], mult=1)
    water, hydroxide = read_frames(tmp_path / "set.npz")
    assert_same(hydroxide, Atoms("OH", positions[1, :2]))
    assert [electronic_state(atoms) for atoms in (water, hydroxide)] == [
        {"charge": charge, "spin": 0} for charge in (0, -1)
    ]


def test_npz_with_a_cell_in_bohr(tmp_path):
    cell = 8 * np.tri(3)
    np.savez(tmp_path / "one.npz", Z=[1, 1], R=np.eye(3)[:2], cell=cell, r_unit="Bohr")
    expected = Atoms("H2", np.eye(3)[:2] * units.Bohr, cell=cell * units.Bohr, pbc=True)
    assert_same(read_structure(tmp_path / "one.npz", "bohr"), expected, 1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"nuclear_charges": [8, 1]}, "2 atoms, but coordinates of the shape"),
        ({"nuclear_charges": [8, 1, 0]}, "one atomic number for each atom"),
        ({"energies": [0.0]}, "do not match its 12 frames"),
        ({"coords": np.full((12, 3, 3), np.nan)}, "frame 0: a coordinate is not a finite number"),
        ({"coords": np.array([None])}, "cannot be read as an .npz"),
        ({"r_unit": "furlong"}, "has the r_unit furlong"),
        ({"box": [9.0, 9.0, 9.0]}, "has box, but a cell must be one array of three vectors"),
        ({"lattice": np.tri(3)}, "lattice may be rows or columns"),
    ],
)
def test_faults_of_an_npz_file(tmp_path, rmd17, change, message):
    np.savez(tmp_path / "set.npz", **rmd17 | change)
    with pytest.raises(InputError, match=message):
        read_frames(tmp_path / "set.npz")


@pytest.mark.parametrize(
    ("name", "decimals"), [("xmol-pos-1.xyz", 9), ("extxyz-pos-1.xyz", 9), ("pdb-pos-1.pdb", 3)]
)
def test_cp2k_trajectories(name, decimals):
    first, second = read_frames(CP2K / name)
    assert list(second.symbols) == ["O", "H"]
    heights = [first.positions[0, 2], second.positions[1, 2]]
    np.testing.assert_allclose(heights, [2.1397865930, 3.0551687982], atol=10.0**-decimals)
    assert second.calc is None, "CP2K's energies are in hartree, and must not pass for ASE's eV"


@pytest.mark.parametrize(
    ("selection", "indices"),
    [("0:100:5", [0, 5, 10]), ("3, 7,9:11", [3, 7, 9, 10]), ("-1", [11]), (":2,1,-2:", [0, 1, 10, 11])],
)
def test_selection(trajectory, selection, indices):
    found = read_frames(trajectory, selection)
    assert [atoms.info["frame"] for atoms in found] == [atoms.info["step"] for atoms in found] == indices


@pytest.mark.parametrize("selection", ["12", "20:30", "3-7", "1 2", "0:5:0", "", "1,,2"])
def test_a_bad_selection(trajectory, selection):
    with pytest.raises(InputError, match=r"frames are 0 to 11|write it like"):
        read_frames(trajectory, selection)


def test_a_short_frame_is_named_even_if_it_is_not_selected(trajectory):
    lines = trajectory.read_text().split("\n")
    trajectory.write_text("\n".join(lines[:23] + lines[24:]))
    with pytest.raises(InputError, match="line 21: it says 3 atoms, but 2 follow"):
        read_frames(trajectory, "0")


@pytest.mark.parametrize("name", ["run.extxyz", "run.pdb", "run.traj", "run.npz"])
def test_the_limit_on_frames(tmp_path, frames, rmd17, monkeypatch, name):
    path = tmp_path / name
    np.savez(path, **rmd17) if name == "run.npz" else ase.io.write(path, frames)
    monkeypatch.setattr(limits, "MAX_FRAMES", 12)
    assert len(read_frames(path)) == 12
    monkeypatch.setattr(limits, "MAX_FRAMES", 11)
    with pytest.raises(InputError, match="limit of 11 frames"):
        read_frames(path, "0")
