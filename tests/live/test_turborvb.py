"""The real TurboRVB against exact results."""

import os
import subprocess

import numpy as np
import pytest

from aiida_vmclagrange.engines.qmc.sample import sample
from aiida_vmclagrange.errors import OutOfTime
from aiida_vmclagrange.formats.turborvb import names
from aiida_vmclagrange.formats.turborvb.pseudo import most_overlapping_cores, pseudo_text
from aiida_vmclagrange.formats.turborvb.wavefunction import wavefunction_text
from aiida_vmclagrange.model.basis import Shell
from aiida_vmclagrange.model.integrals import ao_order, to_mole
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import Orbitals, System
from aiida_vmclagrange.model.parameters import OptimizeParameters, SampleParameters
from tests import exact
from tests.live import turborvb_crystal
from tests.live.turborvb_jobs import make_code, run_job
from tests.running import H2, assert_exact
from tests.sampled import assert_agrees, assert_b_agrees, assert_samples_exact, measured, result_of
from tests.scenarios import TURBORVB_CEILING, TURBORVB_SAMPLES

SERIAL, PARALLEL = os.environ.get("VMCLAGRANGE_TURBORVB"), os.environ.get("VMCLAGRANGE_TURBORVB_MPI")
WATER = "water-lda-cc-pvdz"

pytestmark = [pytest.mark.live, pytest.mark.skipif(not SERIAL, reason="VMCLAGRANGE_TURBORVB is not set")]
needs_mpi = pytest.mark.skipif(not PARALLEL, reason="VMCLAGRANGE_TURBORVB_MPI is not set")


@pytest.fixture
def serial(aiida_localhost):
    return make_code(aiida_localhost, SERIAL)


@pytest.fixture
def parallel(aiida_localhost, monkeypatch):
    monkeypatch.setenv("OMPI_ALLOW_RUN_AS_ROOT", "1")
    monkeypatch.setenv("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")
    return make_code(aiida_localhost, PARALLEL, with_mpi=True)


def sampled(code, orbitals, parameters, **inputs):
    node = run_job("sample", code, orbitals, parameters, **inputs)
    assert node.is_finished_ok, node.exit_message
    assert names.RECORDS not in node.outputs.remote_folder.listdir()
    blocks = node.outputs.blocks.get_model()
    print(f"{blocks.samples} samples in {len(blocks)} blocks, {blocks.core_seconds:.0f} core seconds")
    return blocks


def optimized(code, orbitals, parameters, **inputs):
    node = run_job("optimize", code, orbitals, parameters, **inputs)
    assert node.is_finished_ok, node.exit_message
    jastrow = node.outputs.jastrow.get_model()
    print(f"{jastrow.parameter_count} parameters, {len(jastrow.trace['energy'])} iterations")
    return jastrow


@pytest.mark.parametrize("name", [WATER, "water-lda-cc-pvtz", "cl2-lda-cc-pvdz", "nh2-lda-cc-pvdz"])
def test_a_bare_determinant_has_the_exact_energy_biased_forces_and_b(serial, name):
    orbitals = exact.case_orbitals(name)
    assert_samples_exact(name, sampled(serial, orbitals, {"samples": 100000}), orbitals)


@pytest.mark.parametrize("shape", turborvb_crystal.CELLS)
def test_crystal_without_jastrow_factor_is_exact(serial, shape):
    orbitals = turborvb_crystal.crystal_orbitals(shape)
    blocks, expected = sampled(serial, orbitals, {"samples": 50000}), turborvb_crystal.exact_results(orbitals)
    assert blocks.measures("volume") == (shape == "box")
    for quantity in ["energy", "positions"] + ["volume"] * (shape == "box"):
        assert_agrees(quantity, measured(blocks, quantity), expected[quantity])
    assert_b_agrees(blocks, expected["orbitals"])


def plain_jastrow_exponent(jastrow, positions, electrons):
    functions = []
    for atom, index in jastrow.placed_shells():
        x, y, z = (electrons - positions[atom]).T
        squared, root = x * x + y * y + z * z, np.sqrt(3)
        d = [1.5 * z * z - squared / 2, root * x * z, root * y * z, root * (x * x - y * y) / 2, root * x * y]
        harmonics = ([1], [z, x, y], d)[jastrow.shells[index][1]]
        functions += [harmonic * np.exp(-jastrow.exponents[index] * squared) for harmonic in harmonics]
    chi, pairs, scale = np.array(functions).T, np.triu_indices(len(electrons), 1), jastrow.two_body
    r = np.linalg.norm(electrons[:, None] - electrons, axis=-1)[pairs]
    two_body = r / (1 + scale * r) if jastrow.two_body_form == "pade" else (1 - np.exp(-scale * r)) / scale
    return two_body.sum() / 2 + (chi @ jastrow.one_body).sum() + (chi @ jastrow.pair @ chi.T)[pairs].sum()


def walk(folder, orbitals, jastrow):
    """Electron positions, in single precision, and TurboRVB's ln |Psi| at each."""
    (folder / names.WAVEFUNCTION).write_text(wavefunction_text(orbitals, jastrow))
    (folder / names.PSEUDO).write_text(pseudo_text(orbitals.system))
    deck = (
        f"&simulation ngen=20 /\n&pseudo npsamax={most_overlapping_cores(orbitals.system)} /\n"
        "&vmc /\n&readio iread=3 /\n&parameters /\n"
    )
    subprocess.run([SERIAL], input=deck, cwd=folder, text=True, capture_output=True, check=True)
    count = sum(orbitals.electrons)
    fields = [("head", "V12"), ("electrons", "f4", (count, 3)), ("middle", "V16"), ("log", "f8")]
    records = np.fromfile(folder / "fort.12.new", [*fields, ("tail", f"V{72 * count + 4}")])
    assert len(records) == 20
    return zip(records["electrons"].astype(float), records["log"], strict=True)


@pytest.mark.parametrize(
    ("form", "four_body", "spins"), [("pade", True, [4]), ("exponential", False, [5, 3])], ids=str
)
def test_wavefunction_is_the_stored_one_point_by_point(tmp_path, form, four_body, spins):
    water, random = exact.case_orbitals(WATER).system, np.random.default_rng(0)
    # Every angular momentum, contracted, with a shared exponent and out of order.
    shells = tuple(Shell(momentum, (0.4, 1.1), (0.7, 0.5)) for momentum in (1, 0, 2, 3, 4, 5))
    basis = {"O": (*shells, Shell(0, (1.1,), (2.0,))), "H": shells[:2]}
    ecps = dict(zip(water.symbols, water.ecps, strict=True))
    system = System.build(list(water.symbols), water.positions, None, basis, ecps)
    orbitals = Orbitals(system, tuple(random.normal(size=(system.ao_count, count)) for count in spins))
    jastrow = Jastrow.initial(system.symbols, "medium", form, four_body)
    jastrow = jastrow.with_free_vector(
        jastrow.free_vector() + random.normal(0, 0.05, len(jastrow.free_vector()))
    )
    for electrons, log in walk(tmp_path, orbitals, jastrow):
        values = to_mole(system).eval_gto("GTOval", electrons)[:, ao_order(system)]
        up, down = values[: spins[0]] @ orbitals.occupied[0], values[spins[0] :] @ orbitals.occupied[-1]
        determinant = np.linalg.slogdet(up)[1] + np.linalg.slogdet(down)[1]
        assert log == pytest.approx(
            determinant + plain_jastrow_exponent(jastrow, system.positions, electrons), abs=1e-4
        )


def test_optimised_water_is_the_same_in_the_built_in_sampler(serial):
    orbitals = exact.case_orbitals(WATER)
    jastrow = optimized(serial, orbitals, {"samples": 4000})
    blocks = sampled(serial, orbitals, {"samples": 50000}, jastrow=jastrow)
    other = sample(orbitals, jastrow, SampleParameters(samples=100000, seed=1), 1)
    energy = measured(blocks, "energy")
    print(energy, measured(other, "energy"))
    assert energy.value < -17.20 + 2 * energy.error
    for quantity in ("energy", "positions"):
        assert_agrees(quantity, measured(blocks, quantity), *measured(other, quantity))


def test_crystal_is_optimised(serial):
    orbitals = turborvb_crystal.crystal_orbitals("box")
    jastrow = optimized(serial, orbitals, {"samples": 1000, "two_body": "exponential"})
    energy = measured(sampled(serial, orbitals, {"samples": 8000}, jastrow=jastrow), "energy")
    print(energy)
    assert energy.value < turborvb_crystal.hartree_fock(orbitals)[0] - 4 * energy.error


def test_time_limit_leaves_the_samples_taken_so_far(serial):
    parameters = {"samples": 10**7, "blocks": 10**4}
    node = run_job(
        "sample", serial, exact.case_orbitals("h2-lda-cc-pvdz"), parameters, max_wallclock_seconds=4
    )
    assert node.exit_status == OutOfTime.status
    blocks = node.outputs.checkpoint.get_model()
    assert blocks.samples < 10**6
    assert_agrees("energy", measured(blocks, "energy"), exact.CASES["h2-lda-cc-pvdz"]["energy"])


@needs_mpi
def test_two_ranks_are_exact(parallel):
    orbitals = exact.case_orbitals(H2)
    blocks = sampled(parallel, orbitals, {"samples": TURBORVB_SAMPLES}, ranks=2)
    assert TURBORVB_SAMPLES <= blocks.samples < 1.01 * TURBORVB_SAMPLES
    assert_exact(result_of(blocks, orbitals), ceiling=TURBORVB_CEILING)


@needs_mpi
def test_ranks_and_seeds_are_independent(parallel):
    orbitals = exact.case_orbitals("h2-lda-cc-pvdz")
    # A walker on each rank and long moves: the mean of two independent samples has half their variance.
    parameters = {"samples": 32000, "blocks": 1000, "keywords": {"simulation": {"nw": 2, "nbra": 60}}}
    runs = [sampled(parallel, orbitals, parameters | {"seed": seed}, ranks=2) for seed in (1, 2)]
    assert abs(np.corrcoef([run.energies() for run in runs])[0, 1]) < 4 / np.sqrt(1000)
    for run in runs:
        energy = measured(run, "energy")
        variance = run.sums["energy_squared"].sum() / run.sums["weight"].sum() - energy.value**2
        assert energy.error**2 * run.samples / variance < 1.5


@needs_mpi
def test_two_ranks_optimise(parallel):
    trace = optimized(parallel, exact.case_orbitals("h2-lda-cc-pvdz"), {"samples": 4000}, ranks=2).trace
    assert len(trace["energy"]) < OptimizeParameters().max_iterations
    assert trace["energy"][-16:].mean() < -1.16


@needs_mpi
def test_serial_binary_on_two_ranks_gives_no_result(parallel):
    code = make_code(parallel.computer, SERIAL, with_mpi=True)
    node = run_job("sample", code, exact.case_orbitals("h2-lda-cc-pvdz"), {"samples": 2000}, ranks=2)
    assert node.exit_status == node.process_class.exit_codes.ERROR_PROGRAM_UNSUITABLE.status
