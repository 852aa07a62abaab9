"""These tests run `relax` and `vibrations` from the command line."""

import ase.io
import numpy as np
import pytest
from ase import units
from click.testing import CliRunner

from aiida_vmclagrange.cli.main import cli as commands
from aiida_vmclagrange.errors import InputError
from tests.exact import H2_MINIMUM
from tests.running import ROOT

BARE = ("--jastrow", "none", "--cores", 1, "--seed", 1)
WATER, CBN = ROOT / "examples/water.xyz", ROOT / "examples/cbn.extxyz"
POSCAR = "BN\n1.8\n0 1 1\n1 0 1\n1 1 0\nB N\n1 1\nSelective dynamics\nDirect\n0 0 0 {}\n.25 .25 .25 T T T\n"
FILES = {
    "atom.xyz": "1\n\nHe 0 0 0\n",
    "heavy.xyz": "3\n\nO 0 0 0\nD 0 0.76 0.59\nH 0 -0.76 0.59\n",
    "masked.xyz": "2\nProperties=species:S:1:pos:R:3:move_mask:L:1\nH 0 0 0 F\nH 0 0 0.8 T\n",
    "d2.extxyz": '2\nLattice="6 0 0 0 3.4 0 0 0 3.4" multiplicity=3\nD 0 0 0\nD 3 0 0\n',
    "bent.xyz": "3\n\nLi 0 0 -1.62\nO 0.15 0 0\nLi 0 0 1.62\n",
    "POSCAR": POSCAR.format("F F F"),
    "partly.vasp": POSCAR.format("F T F"),
}


@pytest.fixture
def dry_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    return lambda *words: (
        CliRunner().invoke(commands, [*map(str, words), "--dry-run"], catch_exceptions=False).stdout
    )


@pytest.mark.parametrize(
    ("words", "plan"),
    [
        (("relax", WATER, "--fix", "2-3"), "2 coordinate(s) relax. Fixed: H2, H3."),
        (("relax", "masked.xyz"), "1 coordinate(s) relax. Fixed: H1."),
        (("relax", "POSCAR"), "3 coordinate(s) relax. The cell is fixed. Fixed: B1."),
        (
            ("relax", "POSCAR", "--supercell", 2, 1, 1),
            "6 coordinate(s) relax. The cell is fixed. Fixed: B1, B3.",
        ),
        (("relax", "partly.vasp", "--fix", "none"), "3 coordinate(s) relax. The cell is fixed."),
        (
            ("relax", CBN, "--cell", "--pressure", "50 kbar"),
            "27 coordinate(s) relax. The cell is among them, at 5 GPa.",
        ),
        (("vibrations", "heavy.xyz"), "3 mode(s) take 7 runs. The masses are 15.999, 2.0141, 1.008."),
        (("vibrations", WATER, "--mass", "2,3", 3), "3 mode(s) take 7 runs. The masses are 15.999, 3, 3."),
        (
            ("vibrations", "bent.xyz"),
            "3 mode(s) take 7 runs. The masses are 6.94, 15.999, 6.94. The molecule is near a line. "
            "If it proves to be linear, it has one mode more.",
        ),
    ],
)
def test_a_dry_run_says_what_it_understood(dry_run, words, plan):
    assert dry_run(*words).splitlines()[0] == plan


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("relax", "atom.xyz"), "A single atom feels no force, so it has nothing to relax"),
        (("vibrations", "atom.xyz"), "A single atom feels no force, so it has no vibrations"),
        (("relax", WATER, "--fix", "1-3"), "Every atom is fixed"),
        (("relax", WATER, "--fix", "4"), "There is no atom 4"),
        (("relax", "partly.vasp"), "constraint that is not on whole atoms"),
        (("relax", WATER, "--cell"), "has no cell to relax"),
        (("relax", CBN, "--pressure", 5), "give --cell"),
        (("relax", CBN, "--cell", "--pressure", "5 eV"), "--pressure must be a number in GPa"),
        (("relax", WATER, "--protocol", "paper"), "give --force-error"),
        (("relax", WATER, "-o", "out.cif"), r"must end in \.xyz or \.extxyz\."),
        (("relax", "heavy.xyz", "-o", "heavy.xyz"), "would overwrite heavy.xyz"),
        (("relax", "d2.extxyz", "-o", "out.vasp"), "could not hold the structure's spin and masses"),
        (("relax", CBN, "--spin", 2, "-o", "out.cif"), "could not hold the structure's spin:"),
        (("relax", "POSCAR", "-o", "out.cif"), "could not hold the structure's fixed atoms"),
        (("relax", WATER, "--hessian-code", "pyscf@nowhere"), "There is no code 'pyscf@nowhere'"),
        (("vibrations", WATER, "--modes", "no/modes.molden"), "cannot be written"),
        (("vibrations", WATER, "--force-constants", "FORCE_CONSTANTS"), "not periodic"),
        (("vibrations", WATER, "--mass", 1, -2), "positive number"),
    ],
)
def test_refusals_name_their_cause(dry_run, words, cause):
    with pytest.raises(InputError, match=cause):
        dry_run(*words)


def assert_near(estimate, wanted, ceiling):
    value, error = (np.ravel(estimate[key])[0] for key in ("value", "error"))
    assert abs(value - wanted) < 4 * error < 4 * ceiling


@pytest.mark.slow
def test_h2_relaxes_in_two_sittings_and_vibrates_at_the_exact_wavenumber(quick_cli):
    # The pilots meet the targets, since a second round costs more than these samples do.
    bare = (*BARE, *quick_cli.precise())
    relax = ("relax", "h2.xyz", *bare, "--force-error", 3e-4, "-o", "out.xyz", "--json", "relax.json")
    stopped = quick_cli(*relax, "--max-steps", 1, check=False)
    assert stopped.returncode == 1 and "The same command goes on" in stopped.stderr
    first = quick_cli.json("relax.json")
    assert not first["converged"] and not ase.io.read(quick_cli.folder / "out.xyz").info["converged"]

    printed = quick_cli(*relax).stdout
    result = quick_cli.json("relax.json")
    assert result["converged"] and result["runs"][0] == first["runs"][0] and not result["warnings"]
    # Without the correction, which is about 0.003 hartree/bohr, the bond would be 0.007 bohr shorter.
    assert_near(result["bonds"][0], H2_MINIMUM["bond"], ceiling=1e-3)
    written = ase.io.read(quick_cli.folder / "out.xyz").positions / units.Bohr
    assert written == pytest.approx(np.array(result["positions"]["value"]), abs=1e-7)
    assert quick_cli("show", result["uuid"], "-o", "again.xyz").stdout == printed
    assert (quick_cli.folder / "again.xyz").read_text() == (quick_cli.folder / "out.xyz").read_text()

    files = ("--json", "modes.json", "--modes", "h2.molden", "--figure", "h2.png")
    vibrate = ("vibrations", result["structure"], *bare, "--force-error", 5e-4, *files)
    said = quick_cli(*vibrate).stderr
    assert "[1/3] Centre is done." in said and "[2/3] Mode 1" in said and "Wrote h2.png." in said
    modes = quick_cli.json("modes.json")
    assert_near(modes["wavenumbers"], H2_MINIMUM["wavenumber"], ceiling=30)
    assert not modes["warnings"] and "[FR-NORM-COORD]" in (quick_cli.folder / "h2.molden").read_text()
    assert (quick_cli.folder / "h2.png").read_bytes().startswith(b"\x89PNG")
    quick_cli(*vibrate)
    again = quick_cli.json("modes.json")
    assert again["core_hours"] == 0 and again["wavenumbers"] == modes["wavenumbers"]


@pytest.mark.slow
def test_the_triplet_of_h2_falls_apart(quick_cli):
    quick_cli.write("triplet.xyz", "2\nspin=2\nH 0 0 0\nH 0 0 1.05\n")
    failed = quick_cli("relax", "triplet.xyz", *BARE, "-o", "out.xyz", check=False)
    assert failed.returncode == 1 and "The molecule falls apart, into H1 and H2" in failed.stderr
    assert "goes on" not in failed.stderr and not (quick_cli.folder / "out.xyz").exists()


def beryllium_hydride(offset):
    return f"3\n\nH 0 0 -1.33\nBe {offset} 0 0\nH 0 0 1.33\n"


@pytest.mark.slow
def test_a_linear_molecule_that_noise_has_bent_has_all_its_modes(quick_cli):
    quick_cli.write("bent.xyz", beryllium_hydride(0.09))
    quick_cli("vibrations", "bent.xyz", *BARE, "--force-error", 5e-3, "--json", "modes.json")
    result = quick_cli.json("modes.json")
    assert len(result["wavenumbers"]["value"]) == 4 and min(result["wavenumbers"]["value"]) > 500
    assert "bent by 7.7 degrees" in result["warnings"][0]
    assert np.ptp(result["positions"], axis=0)[:2] == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
def test_one_whose_bend_is_more_than_noise_is_refused(quick_cli):
    quick_cli.write("bent.xyz", beryllium_hydride(0.4))
    failed = quick_cli("vibrations", "bent.xyz", *BARE, "--force-error", 1e-3, check=False)
    assert failed.returncode == 1 and "bent by 33.5 degrees, but its forces straighten it" in failed.stderr
    assert "goes on" not in failed.stderr
