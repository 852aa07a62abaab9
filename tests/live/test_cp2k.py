"""The real CP2K against exact results, and against PySCF."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.io import read

from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.formats.cp2k.log import gap
from aiida_vmclagrange.model.forces import PARTS
from aiida_vmclagrange.model.integrals import overlap
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.readout.summaries import summary
from tests import exact, exact_crystal
from tests.live.cp2k_jobs import Cp2k, assert_close, assert_exact_correction
from tests.live.programs import code, cores
from tests.running import H2, ROOT, assert_exact, case_atoms, distances, run_forces
from tests.sampled import assert_samples_exact
from tests.scenarios import TURBORVB_CEILING, TURBORVB_SAMPLES

pytestmark = [pytest.mark.live, pytest.mark.usefixtures("aiida_profile")]
BUILDS = ["cp2k", "cp2k_mpi"]


@pytest.mark.parametrize("name", [name for name, case in exact.CASES.items() if not case["spin"]])
@pytest.mark.parametrize("build", BUILDS)
def test_exact_b_gives_the_exact_correction(build, name):
    assert_exact_correction(build, name)


@pytest.mark.parametrize("build", BUILDS)
def test_distant_molecules_lose_no_block(build):
    first = case_atoms("water-lda-cc-pvdz")
    second = first.copy()
    second.rotate(70, (1, 2, 3))
    second.translate(8 / np.sqrt(3) * np.ones(3))
    cp2k = Cp2k(build, Atoms(first + second))
    metric, (ours,) = overlap(cp2k.orbitals.system), cp2k.orbitals.occupied
    # Noise, as in a sampled B, fills the blocks between the molecules, where the exact one has nothing.
    noise = np.random.default_rng(0).normal(scale=0.02, size=ours.shape)
    gradients = np.array([exact.exact_b(cp2k.orbitals), noise - metric @ ours @ ours.T @ noise])
    expected = exact.pyscf_corrections(cp2k.orbitals, gradients)
    assert_close("two waters", cp2k.corrections(*gradients).forces, expected)


def run_pair(name, scf, vmc, samples):
    sampling = {"sample": {"samples": samples, "blocks": 16 if scf in BUILDS else 128}}
    node = run_forces(name, scf_code=code(scf), vmc_code=code(vmc), cores=cores(scf), overrides=sampling)
    assert node.is_finished_ok, node.exit_message
    print(name, scf, vmc, distances(summary(node), name), node.outputs.forces.get_model().largest_error)
    return node


@pytest.mark.parametrize("vmc", ["builtin", "turborvb"])
@pytest.mark.parametrize("scf", ["pyscf", *BUILDS])
def test_every_pair_of_engines_is_exact(scf, vmc):
    node = run_pair(H2, scf, vmc, TURBORVB_SAMPLES)
    assert_exact(summary(node), ceiling=TURBORVB_CEILING if vmc == "turborvb" else None)


@pytest.mark.parametrize("name", ["water-lda-cc-pvdz", "cl2-lda-cc-pvdz"])
@pytest.mark.parametrize("vmc", ["builtin", "turborvb"])
@pytest.mark.parametrize("scf", ["pyscf", *BUILDS])
def test_every_pair_of_engines_measures_the_exact_biased_forces_and_b(name, scf, vmc):
    outputs = run_pair(name, scf, vmc, 100_000).outputs
    assert_samples_exact(name, outputs.blocks.get_model(), outputs.orbitals.get_model())


@pytest.mark.parametrize(
    ("name", "scf", "vmc", "samples", "parts"),
    [
        ("diamond-skew", "cp2k", "builtin", 1_500_000, PARTS),
        # TurboRVB would need millions of samples to show the correction.
        ("water-box", "pyscf", "turborvb", 30_000, ["biased"]),
        ("water-box", "cp2k", "turborvb", 30_000, ["biased"]),
    ],
)
def test_the_other_pairs_have_a_crystals_exact_forces_and_pressure(name, scf, vmc, samples, parts):
    options = {"jastrow": "none", "force_error": 1.0, "cores": 1, "seed": 1, "basis": exact_crystal.BASIS}
    builder = ForcesWorkChain.get_builder_from_protocol(
        exact_crystal.case_atoms(name),
        scf_code=code(scf),
        vmc_code=code(vmc),
        overrides={"sample": {"samples": samples}},
        **options,
    )
    result, case = summary(run_here(builder)), exact_crystal.CASES[name]
    pairs = [(result["energy"], case["energy"])]
    pairs += [
        (result[quantity][part], case[quantity][part])
        for quantity in ("forces", "pressure")
        for part in parts
    ]
    scores = [
        np.abs((np.array(found["value"]) - expected) / found["error"]).max() for found, expected in pairs
    ]
    print(name, scf, vmc, np.round(scores, 1), [np.max(found["error"]) for found, _ in pairs])
    assert max(scores) < 4 and "only the pressure" in result["why_no_stress"]
    assert np.max(result["forces"]["biased"]["error"]) < np.abs(case["forces"]["biased"]).max() / 4
    if "correction" in parts:
        assert (
            np.abs(np.divide(case["forces"]["correction"], result["forces"]["correction"]["error"])).max() > 5
        )


@pytest.mark.parametrize("build", BUILDS)
def test_crystal_corrections_are_those_of_displaced_and_strained_runs(build):
    atoms, basis = read(ROOT / "examples" / "cbn.extxyz"), {"basis": "dzvp-molopt-sr-gth"}
    coarse = {"sample": {"samples": 4000, "blocks": 16}}
    codes = {"scf_code": code(build), "vmc_code": code("turborvb")}
    options = {"jastrow": "none", "force_error": 1.0, "cores": cores(build), "seed": 1, "overrides": coarse}
    builder = ForcesWorkChain.get_builder_from_protocol(atoms, **codes, **basis, **options)
    assert_finite_differences(build, run_here(builder), atoms, basis)


def assert_finite_differences(build, node, atoms, basis):
    assert node.is_finished_ok, node.exit_message
    result, orbitals, blocks = (node.outputs[name].get_model() for name in ("forces", "orbitals", "blocks"))
    print(summary(node))
    b = np.average(blocks.gradients("orbitals"), axis=0, weights=blocks.sums["weight"])
    half = b @ (overlap(orbitals.system) @ orbitals.occupied[0]).T

    def correction(moved):
        """`-tr(D dP)` between two structures."""
        ahead, behind = (
            exact.projectors(Cp2k(build, moved(sign), **basis).orbitals).sum(axis=0) for sign in (1, -1)
        )
        return -np.sum((half + half.T) / 4 * (ahead - behind))

    def displaced(sign):
        return Atoms(atoms.numbers, atoms.positions + sign * step * direction, cell=atoms.cell, pbc=True)

    def strained(sign):
        scale = 1 + sign * step
        return Atoms(atoms.numbers, scale * atoms.positions, cell=scale * atoms.cell, pbc=True)

    # Along the correction itself, so that one pair of runs tests all its components.
    step, forces = 2e-3, result.forces["correction"].value
    direction = forces / np.linalg.norm(forces)
    growth = (strained(1).get_volume() - strained(-1).get_volume()) / BOHR_IN_ANGSTROM**3
    expected = correction(displaced) / (2 * step / BOHR_IN_ANGSTROM), correction(strained) / growth
    found = np.linalg.norm(forces), float(result.pressure["correction"].value)
    print("c-BN", found, expected)
    np.testing.assert_allclose(found, expected, rtol=0.02)


def test_the_gap_is_right_where_a_search_for_one_empty_level_fails():
    """That search ends at 0.249 eV after CP2K's 299 iterations. After 1507 it is at 0.214 eV."""
    settings = {"scf": {"cutoff": 120, "tolerance": 1e-5, "rescue": 1}}
    cp2k = Cp2k("cp2k", bulk("H", "fcc", 2.4, cubic=True), basis="cc-pvtz", overrides=settings)
    log = cp2k.node.creator.outputs.retrieved.get_object_content("aiida.out")
    assert gap(log) * units.Hartree == pytest.approx(0.214, abs=5e-3)


def test_a_crystal_whose_basis_has_no_empty_level_needs_no_gap():
    cp2k = Cp2k("cp2k", Atoms("He", cell=[3, 3, 3], pbc=True), basis="szv-molopt-sr-gth")
    assert cp2k.orbitals.occupied[0].shape == (1, 1)
