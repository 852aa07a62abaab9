"""Exported files, as ASE, NumPy and our own reader see them."""

import json

import ase.io
import numpy as np
import pytest
from ase import Atoms

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.datasets import LabelledFrame, write_dataset
from aiida_vmclagrange.formats.geometry.electrons import electronic_state
from aiida_vmclagrange.formats.geometry.structures import read_frames
from aiida_vmclagrange.model.forces import Estimate, Forces

# CODATA: eV in a hartree, eV/Å in a hartree/bohr, and GPa in a hartree/bohr^3 and in an eV/Å^3.
EV, EV_PER_ANGSTROM, GPA, GPA_OF_ASE = 27.211386, 51.422067, 29421.016, 160.21766
PUSH = np.array([[-0.02, 0.001, 0.0], [0.02, -0.001, 0.0]])
SPREAD = np.random.default_rng(0).normal(size=(4, 6)) * 1e-4
ERRORS = np.linalg.norm(SPREAD, axis=0).reshape(2, 3)
STRESS = np.array([-1, -2, -3, 0.4, 0.5, 0.6]) * 1e-3
INFO = {"uuid": "0e123456-1234-1234-1234-123456789012", "frame": 7, "charge": 1, "multiplicity": 2}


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
    return LabelledFrame(atoms, result, INFO | info)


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
    assert atoms.info["method"].split() == f"lda {name}".replace("\\", "/").split()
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
