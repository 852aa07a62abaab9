"""Other programs' TREXIO files must give the orbitals that PySCF had, point by point, or be refused."""

import json
from dataclasses import replace

import numpy as np
import pytest
import trexio
from aiida import orm

from aiida_vmclagrange.cli.main import cli
from aiida_vmclagrange.engines.qmc.wavefunction.atomic_orbitals import atomic_orbitals
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.basis.library import library_ecp
from aiida_vmclagrange.formats.trexio.cartesian import times_r_squared
from aiida_vmclagrange.formats.trexio.foreign import read_foreign_trexio
from aiida_vmclagrange.formats.trexio.orbitals import write_trexio
from aiida_vmclagrange.model.integrals import ao_order, to_mole
from tests import exact
from tests.foreign_files import HYDROGEN, fields_of, solved, write

POINTS = np.random.default_rng(0).normal(size=(200, 3))


def assert_orbitals(orbitals, mole, expected):
    ours = to_mole(orbitals.system).eval_gto("GTOval_sph", POINTS)[:, ao_order(orbitals.system)]
    for found, matrix in zip(orbitals.occupied, expected, strict=True):
        np.testing.assert_allclose(ours @ found, mole.eval_gto("GTOval", POINTS) @ matrix, rtol=0, atol=1e-9)


@pytest.fixture
def read(tmp_path):
    return lambda fields, *back_end: read_foreign_trexio(write(tmp_path / "theirs", fields, *back_end))


@pytest.mark.parametrize("back_end", [trexio.TREXIO_HDF5, trexio.TREXIO_TEXT], ids=["hdf5", "text"])
@pytest.mark.parametrize("cartesian", [False, True], ids=["spherical", "cartesian"])
def test_back_ends_and_kinds_of_function(read, back_end, cartesian):
    solution = solved(cartesian=cartesian)
    found = read(fields_of(solution), back_end)
    assert_orbitals(found.orbitals, solution.mol, [solution.mo_coeff[:, :4]])
    assert found.orbitals.system.ecps == tuple(library_ecp("ccecp", "OH").values())
    assert ("lower-l parts" in " ".join(found.notes)) == cartesian


@pytest.mark.parametrize(("times", "tolerance"), [(1, 1e-13), (2, 1e-11), (3, 1e-9)])
def test_powers_of_r_hold_to_rounding(times, tolerance):
    """The stencil's weights grow by a factor of about 50 with each power, and the rounding with them."""
    squares = np.linspace(0, 10, 500) ** 2
    exponents, weights = times_r_squared(np.array([0.7]), np.array([1.0]), times)
    exact = squares**times * np.exp(-0.7 * squares)
    assert np.abs(weights @ np.exp(-np.outer(exponents, squares)) - exact).max() < tolerance * exact.max()


def test_the_sampler_evaluates_the_lower_parts_of_cartesian_shells(read):
    solution = solved(cartesian=True)
    orbitals, points = read(fields_of(solution)).orbitals, POINTS[:64]
    found = atomic_orbitals(Wavefunction(orbitals), points) @ orbitals.occupied[0]
    expected = solution.mol.eval_gto("GTOval", points) @ solution.mo_coeff[:, :4]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_spherical_orbitals_in_cartesian_form_gain_no_shells(read):
    spherical, cartesian = solved(), solved(cartesian=True).copy()
    cartesian.mo_coeff = np.zeros_like(cartesian.mo_coeff)
    cartesian.mo_coeff[:, :4] = spherical.mol.cart2sph_coeff() @ spherical.mo_coeff[:, :4]
    found = read(fields_of(cartesian))
    assert (found.orbitals.system.ao_count, found.notes) == (spherical.mol.nao, [])
    assert_orbitals(found.orbitals, spherical.mol, [spherical.mo_coeff[:, :4]])


@pytest.mark.parametrize("cartesian", [False, True], ids=["spherical", "cartesian"])
def test_factors_may_sit_anywhere(read, cartesian):
    solution, rng = solved(cartesian=cartesian), np.random.default_rng(1)
    fields = fields_of(solution)
    by_shell, by_ao = (
        rng.uniform(0.2, 5, n) * rng.choice([-1, 1], n) for n in (solution.mol.nbas, fields["ao_num"])
    )
    fields |= {
        "basis_coefficient": fields["basis_coefficient"] * fields["basis_prim_factor"],
        "basis_prim_factor": None,
        "basis_shell_factor": by_shell,
        "ao_normalization": fields["ao_normalization"] * by_ao,
        "mo_coefficient": fields["mo_coefficient"] / (by_ao * by_shell[fields["ao_shell"]]),
        "nucleus_label": ["o", "H2"],
        "nucleus_charge": [8.0, 1.0],
    }
    assert_orbitals(read(fields).orbitals, solution.mol, [solution.mo_coeff[:, :4]])


@pytest.mark.parametrize("method", ["UHF", "ROHF"])
def test_open_shells(read, method):
    solution = solved(method=method, charge=0, highest=1)
    up, down = solution.mo_coeff if method == "UHF" else [solution.mo_coeff] * 2
    assert_orbitals(read(fields_of(solution)).orbitals, solution.mol, [up[:, :4], down[:, :3]])


def test_which_orbitals_are_filled(read, tmp_path):
    solution = solved()
    fields, orbitals = fields_of(solution) | {"mo_occupation": None}, solution.mo_coeff
    found = read(fields)
    assert_orbitals(found.orbitals, solution.mol, [orbitals[:, :4]])
    assert "no occupations" in found.notes[0]
    excited = write(tmp_path / "excited", fields | {"determinants": [([0, 1, 2, 5], [0, 1, 2, 3])]})
    assert_orbitals(
        read_foreign_trexio(excited).orbitals, solution.mol, [orbitals[:, [0, 1, 2, 5]], orbitals[:, :4]]
    )


def with_first_g_functions_swapped(fields):
    """The occupied orbitals hold so little g that only the empty ones show this."""
    first = fields["ao_shell"].index(fields["basis_shell_ang_mom"].index(4))
    coefficients = fields["mo_coefficient"].copy()
    coefficients[:, [first, first + 1]] = coefficients[:, [first + 1, first]]
    return {"mo_coefficient": coefficients}


FAULTS = {
    "miss orthonormality": with_first_g_functions_swapped,
    "not as declared": lambda f: {"ao_normalization": np.ones(f["ao_num"])},
    "do not match the shells": lambda f: {"ao_cartesian": 1},
    "lacks the field ao_cartesian": lambda f: {"ao_cartesian": None},
    "mo_coefficient holds a NaN": lambda f: {"mo_coefficient": f["mo_coefficient"] * np.nan},
    "complex": lambda f: {"mo_coefficient_im": f["mo_coefficient"]},
    "fractional": lambda f: {"mo_occupation": 0.9 * f["mo_occupation"]},
    r"do not hold its 4 \+ 4": lambda f: {
        "mo_occupation": np.roll(f["mo_occupation"], 1) * (f["mo_occupation"] > 0)
    },
    "2 terms": lambda f: {"determinants": [([0, 1, 2, 3], [0, 1, 2, 3]), ([0, 1, 2, 4], [0, 1, 2, 4])]},
    "Slater": lambda f: {"basis_type": "Slater"},
    "O has a charge of 6": lambda f: {name: None for name in f if name.startswith("ecp")},
    "TREXIO's powers": lambda f: {"ecp_power": f["ecp_power"] + 2},
    "'X' is not an element": lambda f: {"nucleus_label": ["O", "X"]},
}


@pytest.mark.parametrize("message", FAULTS)
def test_what_is_refused(read, message):
    fields = fields_of(solved())
    with pytest.raises(InputError, match=message) as refusal:
        read(fields | FAULTS[message](fields))
    assert "theirs" in str(refusal.value)


@pytest.mark.parametrize("back_end", [trexio.TREXIO_HDF5, trexio.TREXIO_TEXT], ids=["hdf5", "text"])
def test_a_damaged_file_gives_one_sentence_and_nothing_else(tmp_path, capfd, back_end):
    path = write(tmp_path / "theirs", fields_of(solved()), back_end)
    victim = path / "mo.txt" if path.is_dir() else path
    victim.write_bytes(victim.read_bytes()[: victim.stat().st_size // 2])
    capfd.readouterr()
    with pytest.raises(
        InputError, match=r"theirs( is not a TREXIO file, or it is damaged|/mo.txt is cut short)"
    ):
        read_foreign_trexio(path)
    assert capfd.readouterr() == ("", "")


def test_show_describes_a_file(tmp_path, capsys):
    path = write(tmp_path / "theirs.h5", fields_of(solved(cartesian=True)))
    cli(["show", str(path), "--json", str(tmp_path / "facts.json")], standalone_mode=False)
    printed, facts = capsys.readouterr().out, json.loads((tmp_path / "facts.json").read_text())
    assert f"{solved(cartesian=True).mol.nao} Cartesian functions, up to l = 4" in printed
    assert (facts["electrons"], facts["charge"], facts["core_electrons"]) == ([4, 4], -1, [2, 0])
    np.testing.assert_allclose(facts["positions"], solved().mol.atom_coords("angstrom"), rtol=1e-7)


def test_sampling_gives_the_hartree_fock_result_marked_as_biased(aiida_profile, tmp_path, capsys):
    """Without a Jastrow factor these orbitals are optimal, so PySCF's gradient is the exact answer."""
    solution = solved(HYDROGEN, charge=0, cartesian=True, highest=2)
    path, target = write(tmp_path / "theirs", fields_of(solution), trexio.TREXIO_TEXT), 0.002
    (tmp_path / "pilot.yaml").write_text(f"energy_error: {target}\nsample: {{samples: 10000}}")
    options = f"--jastrow none --seed 1 --cores 1 --force-error 0.01 -p {aiida_profile.name}".split()
    files = ["--settings", str(tmp_path / "pilot.yaml"), "--json", str(tmp_path / "result.json")]
    cli(["sample", str(path), *options, *files], standalone_mode=False)
    printed, text = capsys.readouterr().out, (tmp_path / "result.json").read_text()
    assert "BIASED" in printed and "unbiased" not in text

    result = json.loads(text)
    energy, forces = result["energy"], result["forces"]["biased"]
    assert abs(energy["value"] - solution.e_tot) < 4 * energy["error"]
    assert (np.abs(forces["value"] + solution.Gradients().kernel()) < 4 * np.array(forces["error"])).all()
    assert energy["error"] <= target and result["sampling"]["samples"] > 12000, "the pilot is not enough"

    run = orm.load_node(result["uuid"])
    assert (
        run.outputs.orbitals.creator.inputs.trexio.get_object_content("mo.txt")
        == (path / "mo.txt").read_text()
    )
    capsys.readouterr()
    cli(["show", str(run.pk), "-p", aiida_profile.name], standalone_mode=False)
    assert capsys.readouterr().out == printed


def test_our_file_of_a_crystal_names_the_gamma_point(tmp_path):
    system = replace(exact.make_system(["He"], [[0, 0, 0]]), cell=9 * np.eye(3))
    write_trexio(tmp_path / "a.h5", system, [np.eye(system.ao_count, 1)], [np.zeros(1)], [np.full(1, 2.0)])
    with trexio.File(str(tmp_path / "a.h5"), "r", trexio.TREXIO_HDF5) as file:
        assert trexio.read_pbc_k_point(file).ravel().tolist() == [0, 0, 0]
        assert trexio.read_pbc_k_point_weight(file).tolist() == [1]
