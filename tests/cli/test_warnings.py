"""These tests check that the SCF's warnings reach the user."""

import ase.io

from aiida_vmclagrange.workflows.readout.study_summaries import grouped_warnings


def test_run_on_an_unstable_determinant_warns(cli):
    stretched = cli.write("stretched.xyz", "2\n\nH 0 0 0\nH 0 0 2\n")
    settings = cli.write("short.yaml", "sample: {samples: 2000}")
    quick = "--jastrow", "none", "--force-error", 1, "--cores", 1, "--settings", settings
    done = cli("run", stretched, "--xc", "hf", *quick, "--json", "run.json")
    result = cli.json("run.json")
    (warning,) = result["warnings"]
    assert result["scf_checks"]["instabilities"] == ["unrestricted"] and "unrestricted" in warning
    # Standard error has the WorkChain's report.
    assert f"Warning: {warning}" in done.stdout and f"Warning: {warning}" in done.stderr
    assert warning in cli("export", result["uuid"], "--output", "set.extxyz").stderr
    assert ase.io.read(cli.folder / "set.extxyz").info["warnings"] == warning


def test_study_gives_each_warning_once():
    frames = [{"warnings": texts} for texts in (["Soft."], [], ["Soft.", "Dependent."])]
    assert grouped_warnings(frames, "frames") == ["In 2 of 3 frames: Soft.", "In 1 of 3 frames: Dependent."]
