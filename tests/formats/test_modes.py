"""The files of vibrations read back in the programs that they are for."""

import ase.io
import numpy as np
import pytest
from ase import units

from aiida_vmclagrange.analysis.surface import results
from aiida_vmclagrange.formats.geometry.structures import read_structure
from aiida_vmclagrange.formats.geometry.writing import write_structure
from aiida_vmclagrange.formats.results.modes import write_modes
from tests.analysis.surface.fields import field_of
from tests.analysis.surface.test_vibrations import spectra


def result_of(name):
    field = field_of(name)
    internals, plan, (found,) = spectra(field, 1e-2, 1)
    atoms, centre = field.ideal.to_atoms(), field.run(field.ideal, 1e-2, np.random.default_rng(0))
    return atoms, results.of_vibrations(internals, plan, atoms.get_masses(), centre, found)


def test_ase_reads_the_modes_as_frames(tmp_path):
    atoms, result = result_of("BN")
    write_modes(tmp_path / "modes.xyz", result)
    frames = ase.io.read(tmp_path / "modes.xyz", ":")
    assert [frame.info["wavenumber"] for frame in frames] == pytest.approx(
        result["wavenumbers"]["value"], abs=0.01
    )
    assert frames[4].arrays["mode"] == pytest.approx(np.array(result["modes"][4]), abs=1e-9)
    assert frames[4].positions == pytest.approx(atoms.positions) and frames[4].cell.array == pytest.approx(
        atoms.cell.array
    )


def test_moldens_sections_are_in_bohr(tmp_path):
    atoms, result = result_of("H2O")
    write_modes(tmp_path / "water.molden", result)
    sections = dict(part.split("]\n") for part in (tmp_path / "water.molden").read_text().split("[")[1:])
    assert np.loadtxt(sections["FREQ"].splitlines()) == pytest.approx(
        result["wavenumbers"]["value"], abs=1e-3
    )
    positions = np.loadtxt(sections["FR-COORD"].splitlines(), usecols=(1, 2, 3))
    assert positions == pytest.approx(atoms.positions / units.Bohr)
    modes = np.loadtxt(sections["FR-NORM-COORD"].splitlines(), comments="vibration")
    assert modes.reshape(3, 3, 3) == pytest.approx(np.array(result["modes"]), abs=1e-9)


@pytest.mark.parametrize("name", ["out.xyz", "out.cif", "CONTCAR"])
def test_a_written_crystal_is_read_back(tmp_path, name):
    atoms = field_of("BN").ideal.to_atoms()
    atoms.rattle(0.02)
    write_structure(tmp_path / name, atoms)
    assert read_structure(tmp_path / name).get_all_distances(mic=True) == pytest.approx(
        atoms.get_all_distances(mic=True)
    )
