"""These tests run the studies from the command line, on H2 and its ion."""

import ase.io
import numpy as np
import pytest
from ase import units

from tests import exact
from tests.running import H2, assert_exact

QUICK = ("--cores", 1, "--seed", 1, "--force-error", 1)
NO_JASTROW = ("--jastrow", "none", *QUICK)
SHORT = "optimize: {samples: 2000}\nsample: {samples: 20000}\n"
TO_ASE = units.Hartree / units.Bohr


def trajectory(*frames):
    return "".join(f"2\n{header}\nH 0 0 0\nH {length} 0 0\n" for length, header in frames)


def is_picture(path):
    return path.read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_displaced_scf_runs_agree_with_the_z_vector(quick_cli):
    printed = quick_cli(
        "validate", "fdm", "h2.xyz", *NO_JASTROW, "--json", "fdm.json", "--figure", "fdm.png"
    ).stdout
    result = quick_cli.json("fdm.json")
    response, displaced = (result["forces"][name] for name in ("correction", "finite_difference"))
    for key in ("value", "error"):
        assert np.array(displaced[key]) == pytest.approx(np.array(response[key]), abs=5e-6)
    assert abs(displaced["value"][0][0]) > 5e-4
    assert result["verdict"] == "confirmed" and "Verdict: confirmed" in printed
    assert result["comparison"]["scf_runs"] == 12
    assert is_picture(quick_cli.folder / "fdm.png")
    assert quick_cli("show", result["uuid"]).stdout == printed
    (listed,) = quick_cli("list", "--studies").stdout.splitlines()[2:]
    assert result["uuid"][:8] in listed and "finite_difference" in listed


@pytest.mark.slow
def test_a_scan_has_the_exact_forces_and_they_lie_on_the_slope(quick_cli):
    scan = ("--points", 5, "--range", -0.2, 0.2, "--json", "pes.json", "--figure", "pes.png")
    quick_cli("validate", "pes", "h2.xyz", *NO_JASTROW, *scan, *quick_cli.precise())
    result = quick_cli.json("pes.json")
    points, known = result["points"], exact.CASES[H2]
    assert points["coordinate"] == pytest.approx(np.linspace(0.65, 1.05, 5) / units.Bohr)
    middle = {"energy": known["energy"], "slope": known["unbiased"][1][0]}
    for name, value in (middle | {part: known[part][1][0] for part in ("biased", "unbiased")}).items():
        assert abs(points[name]["value"][2] - value) < 4 * points[name]["error"][2], name
        # A wrong sign, or angstrom for bohr, would be more than those four error bars away.
        assert points[name]["error"][2] < 0.1 * abs(value)
    assert points["unbiased"]["error"][2] < abs(known["correction"][1][0]) / 6
    assert result["tests"]["unbiased"]["p_value"] > 1e-4
    assert is_picture(quick_cli.folder / "pes.png")


@pytest.mark.slow
def test_a_correlated_scan_confirms_on_few_samples_and_goes_on_from_them(quick_cli):
    scan = ("validate", "pes", "h2.xyz", "--correlated", "--points", 5, "--cores", 1, "--seed", 1)
    outputs = ("--json", "pes.json", "--figure", "pes.png")
    first = quick_cli(*scan, *outputs, "--force-error", 3e-3)
    result = quick_cli.json("pes.json")
    assert result["correlated"] and result["verdict"] == "confirmed" and "about its mean" in first.stdout
    assert first.stderr.count("Jastrow optimisation (job") == 1
    # The energy of a single point is known to no better than 3e-4.
    assert result["tests"]["unbiased"]["offset"]["error"] < 1e-4
    assert is_picture(quick_cli.folder / "pes.png")
    for command in ("export", result["uuid"], "--output", "set.npz"), ("refine", result["runs"][0]):
        assert "serves only that scan" in quick_cli(*command, check=False).stderr

    target = 0.99 * max(result["points"]["unbiased"]["error"])
    second = quick_cli(*scan, *outputs, "--force-error", target).stderr
    assert "Sampling" in second and "SCF (job" not in second and "optimisation (job" not in second
    assert max(quick_cli.json("pes.json")["points"]["unbiased"]["error"]) < target
    assert quick_cli.json("pes.json")["verdict"] == "confirmed"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("validate eos h2.xyz", "needs a crystal"),
        ("validate pes h2.xyz --range -0.7 0", "Point 1: Atoms 1 (H) and 2 (H) overlap"),
        ("validate pes h2.xyz --fragment 2-999999999", "no atom 3"),
        ("validate pes h2.xyz --correlated --range 0 2", "0.333 angstrom apart"),
        ("validate pes h2.xyz --correlated --optimize-orbitals", "orbitals of each SCF"),
        ("label h2.xyz --output h2.xyz", "overwrite"),
        ("reference h2.xyz --methods ccsdt", "Unknown reference method"),
        ("reference h2.xyz --methods composite --spin 2", "only closed shells"),
    ],
)
def test_bad_input_is_refused_before_there_is_a_profile(cli, arguments, cause):
    refusal = cli(*arguments.split(), check=False)
    assert refusal.returncode == 2 and cause in refusal.stderr and refusal.stderr.count("\n") == 1
    assert not list(cli.folder.glob("aiida/**/*.sqlite"))


@pytest.mark.slow
def test_label_survives_a_failed_frame_goes_on_and_feeds_export_and_compare(quick_cli):
    quick_cli.write(
        "frames.xyz", trajectory((0.85, "config_type=first"), (1.0, "charge=1 multiplicity=2"), (0.7, ""))
    )
    label = ("label", "frames.xyz", "--output", "set.extxyz", *NO_JASTROW, "--json", "label.json")
    # Fails the response job of the second frame alone, as a node that dies would.
    crash = """response: {options: {prepend_text: 'if grep -q "charge.: 1" request.json; then exit; fi'}}"""
    settings = quick_cli.write("crash.yaml", f"{crash}\nsample: {{samples: 400000}}")
    first = quick_cli(*label, "--frames", "0,1", "--settings", settings, check=False)
    assert first.returncode == 1 and "1 of 2 failed, first frame 1" in first.stderr
    assert [failure["frame"] for failure in quick_cli.json("label.json")["failed"]] == [1]
    (kept,) = ase.io.read(quick_cli.folder / "set.extxyz", ":")

    # A frame that is taken over has the keys of the file as it is now.
    quick_cli.write("frames.xyz", (quick_cli.folder / "frames.xyz").read_text().replace("first", "renamed"))
    second = quick_cli(*label, "--frames", "0,1")
    assert "Response" in second.stderr and "SCF" not in second.stderr and "Sampling" not in second.stderr
    molecule, ion = ase.io.read(quick_cli.folder / "set.extxyz", ":")
    assert molecule.info["uuid"] == kept.info["uuid"]
    assert (kept.info["config_type"], molecule.info["config_type"]) == ("first", "renamed")
    assert [ion.info[name] for name in ("frame", "charge", "multiplicity")] == [1, 1, 2]
    labelled = quick_cli.json("label.json")["frames"][0]
    assert_exact(labelled)
    for key, written in (("value", molecule.get_forces()), ("error", molecule.arrays["forces_error"])):
        assert written == pytest.approx(np.array(labelled["forces"]["unbiased"][key]) * TO_ASE, abs=1e-7)

    quick_cli("export", quick_cli.json("label.json")["uuid"], "--output", "set.npz", "--covariance")
    with np.load(quick_cli.folder / "set.npz") as file:
        assert file["forces"][1] == pytest.approx(ion.get_forces(), abs=1e-7)
        assert np.diag(file["forces_covariance"][1]) == pytest.approx(file["forces_error"][1].ravel() ** 2)

    # A target that only the ion has met, and a budget that pays for no further sample.
    whole = (quick_cli.folder / "set.extxyz").read_text()
    target = np.sqrt(ion.arrays["forces_error"].max() * molecule.arrays["forces_error"].max()) / TO_ASE
    missed = quick_cli(
        *label, "--frames", "0,1", "--force-error", target, "--max-core-hours", 1e-9, check=False
    )
    assert missed.returncode == 1 and len(quick_cli.json("label.json")["frames"]) == 1
    assert (
        "set.extxyz is left as it is" in missed.stderr
        and (quick_cli.folder / "set.extxyz").read_text() == whole
    )
    assert not list(quick_cli.folder.glob("*~"))

    small = ("--methods", "HF,PBE", "--reference-basis", "cc-pvdz", "--dft-basis", "def2-svp", "--cores", 1)
    quick_cli("reference", "frames.xyz", "--frames", 0, *small, "--json", "reference.json")
    hartree_fock = np.array(quick_cli.json("reference.json")["references"][0]["forces"])
    compare = ("compare", molecule.info["uuid"], *small, "--reference", "HF", "--json", "compare.json")
    assert "(job" not in quick_cli(*compare, "--figure", "compare.png").stderr
    rows = {row["method"]: row for row in quick_cli.json("compare.json")["molecules"][0]["rows"]}
    assert list(rows) == ["VMC(biased)", "VMC(unbiased)", "PBE"]
    expected = np.sqrt(np.mean((molecule.get_forces() / TO_ASE - hartree_fock) ** 2))
    assert rows["VMC(unbiased)"]["rmse"]["value"] == pytest.approx(expected)
    assert is_picture(quick_cli.folder / "compare.png")


@pytest.mark.slow
def test_a_parameter_study_has_a_row_for_each_jastrow_factor(quick_cli):
    options = ("--sizes", "small", "--reference", "CCSD", "--reference-basis", "cc-pvdz")
    outputs = (
        "--json",
        "study.json",
        "--figure",
        "study.png",
        "--settings",
        quick_cli.write("short.yaml", SHORT),
    )
    quick_cli("parameter-study", "h2.xyz", *options, *QUICK, *outputs)
    three, four = quick_cli.json("study.json")["rows"]
    # Both have 10 parameters for two electrons, 18 with a nucleus and 6 for unlike spins on a site. Then come
    # 3 + 6 that the atoms share, or else 6 functions and their 21 pairs.
    assert [(row["four_body"], row["parameters"]) for row in (three, four)] == [(False, 46), (True, 64)]
    assert three["energy"]["value"] > -4 * three["energy"]["error"] and not four["above_smaller"]
    assert is_picture(quick_cli.folder / "study.png")


@pytest.mark.slow
def test_composite_is_made_of_its_parts_and_reuses_them(quick_cli):
    quick_cli.write("he2.xyz", "2\n\nHe 0 0 0\nHe 0.9 0 0\n")
    common = ("reference", "he2.xyz", "--cores", 1, "--json", "out.json")
    quick_cli(*common, "--methods", "MP2,CCSD(T)", "--reference-basis", "cc-pvdz")
    mp2, triples = quick_cli.json("out.json")["references"]
    assert (
        quick_cli(*common, "--methods", "composite", "--reference-basis", "cc-pvtz").stderr.count("(job") == 1
    )
    large, composite = quick_cli.json("out.json")["references"]
    assert [composite[key] for key in ("method", "basis", "small_basis")] == [
        "Composite",
        "cc-pvtz",
        "cc-pvdz",
    ]
    for key in "energy", "forces":
        added = np.subtract(triples[key], mp2[key])
        assert np.abs(added).max() > 1e-4
        np.testing.assert_allclose(composite[key], large[key] + added, atol=1e-12)
