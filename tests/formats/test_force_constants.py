"""phonopy, with its defaults, reads back the noisy force constants that we write."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import phonopy
import pytest
import yaml
from ase import Atoms, units
from ase.build import bulk

from aiida_vmclagrange.analysis.surface import results, vibrations
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.supercell import supercell
from aiida_vmclagrange.formats.results.force_constants import usage, write_force_constants
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.repeats import check_repeats
from tests.analysis.surface.fields import Field
from tests.analysis.surface.test_vibrations import spectra

THZ_IN_WAVENUMBERS = 1e10 / units._c
pytestmark = pytest.mark.filterwarnings("ignore:::phonopy.api_phonopy", "ignore:primitive_matrix defaulted")
LIH = bulk("LiH", "rocksalt", 4.08)
CELLS = {
    "LiH": LIH,
    "cubic": bulk("BN", "zincblende", 3.6, cubic=True),
    "hexagonal": bulk("BN", "wurtzite", 2.55, c=4.2),
    "outside its cell": Atoms("BN", [[0, 0, 0], [-0.85, -0.95, 2.7]], cell=1.8 * (1 - np.eye(3)), pbc=True),
}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def result_of(cell, repeats, **changes):
    """Return a noisy result, and write the user's POSCAR. The masses are phonopy's, as that file has none."""
    ase.io.write("POSCAR", cell, direct=True)
    field = Field(Geometry.of(supercell(cell, repeats)))
    masses = np.tile(phonopy.load(unitcell_filename="POSCAR").unitcell.masses, np.prod(repeats))
    internals, plan, (found,) = spectra(replace(field, **changes), 3e-3, 1, dft=field.as_dft(), masses=masses)
    centre = field.run(field.ideal, 3e-3, np.random.default_rng(0))
    return results.of_vibrations(internals, plan, masses, centre, found) | {"supercell": list(repeats)}


def wavenumbers_of(phonons):
    """Return the wavenumbers at all the wave vectors that fit into phonopy's supercell."""
    matrix = np.rint(np.linalg.inv(phonons.primitive.primitive_matrix))
    cells = round(abs(np.linalg.det(matrix)))
    points = np.array(list(np.ndindex(cells, cells, cells))) @ np.linalg.inv(matrix)
    phonons.run_qpoints(np.unique(np.rint(points * cells) % cells, axis=0) / cells)
    return np.sort(THZ_IN_WAVENUMBERS * phonons.qpoints.frequencies.ravel())


def with_acoustic_modes(result):
    return pytest.approx(np.sort([0, 0, 0, *result["wavenumbers"]["value"]]), abs=0.02)


@pytest.mark.parametrize(
    ("name", "repeats"),
    [
        ("cubic", (1, 1, 1)),
        ("LiH", (2, 1, 1)),
        ("LiH", (1, 3, 2)),
        ("hexagonal", (2, 1, 1)),
        ("outside its cell", (3, 2, 1)),
    ],
    ids=str,
)
def test_phonopy_finds_our_wavenumbers_in_both_files(name, repeats):
    result = result_of(CELLS[name], repeats)
    write_force_constants(Path("phonopy_params.yaml"), result)
    phonons = phonopy.load("phonopy_params.yaml")
    phonons.run_qpoints([[0, 0, 0]])
    assert THZ_IN_WAVENUMBERS * phonons.qpoints.frequencies[0] == with_acoustic_modes(result)
    write_force_constants(Path("FORCE_CONSTANTS"), result)
    phonons = phonopy.load(unitcell_filename="POSCAR", supercell_matrix=repeats)
    assert wavenumbers_of(phonons) == with_acoustic_modes(result)


def test_so_does_its_command_which_imposes_the_space_group():
    result = result_of(LIH, (2, 1, 1))
    write_force_constants(Path("phonopy_params.yaml"), result)
    command = [Path(sys.executable).with_name("phonopy"), "phonopy_params.yaml", "--qpoints", "0 0 0"]
    subprocess.run(command, check=True, capture_output=True)
    bands = yaml.safe_load(Path("qpoints.yaml").read_text())["phonon"][0]["band"]
    assert [THZ_IN_WAVENUMBERS * band["frequency"] for band in bands] == with_acoustic_modes(result)


def test_our_own_order_of_atoms_would_show():
    result = result_of(LIH, (2, 1, 1))
    write_force_constants(Path("FORCE_CONSTANTS"), result | {"supercell": [1, 1, 1]})
    phonons = phonopy.load(unitcell_filename="POSCAR", supercell_matrix=(2, 1, 1))
    assert wavenumbers_of(phonons) != with_acoustic_modes(result)


def test_a_result_of_release_0_2_has_neither_its_repeats_nor_the_symmetry(monkeypatch):
    monkeypatch.setattr(vibrations, "_impose_symmetry", lambda *_: True)
    result = result_of(LIH, (2, 1, 3))
    del result["supercell"]
    assert usage(result) == "Give phonopy a POSCAR of the cell of 2 atom(s), and DIM = 2 1 3."
    write_force_constants(Path("phonopy_params.yaml"), result)
    assert wavenumbers_of(phonopy.load("phonopy_params.yaml")) == with_acoustic_modes(result)
    write_force_constants(Path("FORCE_CONSTANTS"), result)
    found = wavenumbers_of(phonopy.load(unitcell_filename="POSCAR", supercell_matrix=(2, 1, 3)))
    assert found[:3] == pytest.approx(0, abs=0.02)
    assert (
        np.abs(found[3:] - result["wavenumbers"]["value"]) < 2 * np.array(result["wavenumbers"]["error"])
    ).all()


def test_a_file_that_was_a_supercell_already_keeps_its_order():
    result = result_of(LIH.repeat((2, 1, 1)), (1, 1, 1))
    write_force_constants(Path("FORCE_CONSTANTS"), result)
    assert wavenumbers_of(phonopy.load(unitcell_filename="POSCAR")) == with_acoustic_modes(result)


def test_cells_that_differ_beyond_the_noise_are_not_averaged():
    cell = CELLS["cubic"]
    result = result_of(cell, (1, 1, 1), stretch=np.where(np.arange(16) < 4, 1.0, 0.5))
    assert "lower symmetry than the atoms" in result["warnings"][-1]
    with pytest.raises(InputError, match=r"a name that ends in \.yaml"):
        write_force_constants(Path("FORCE_CONSTANTS"), result)
    write_force_constants(Path("phonopy_params.yaml"), result)
    assert wavenumbers_of(phonopy.load("phonopy_params.yaml")) == with_acoustic_modes(result)


@pytest.mark.parametrize("repeats", [(1, 2, 1), (3, 1, 1), (2, 1), (2, 1, 0)], ids=str)
def test_repeats_that_the_structure_does_not_have_are_refused(repeats):
    geometry = Geometry.of(supercell(LIH, (2, 1, 1)))
    check_repeats(geometry, (2, 1, 1))
    with pytest.raises(InputError, match="supercell"):
        check_repeats(geometry, repeats)
