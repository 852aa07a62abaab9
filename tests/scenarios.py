"""This module has runs and single steps on CP2K and TurboRVB, which live tests record and others replay."""

import getpass
import gzip
import re
import shutil
import socket
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.build import bulk

from aiida_vmclagrange import errors
from aiida_vmclagrange.analysis.jackknife import assemble
from aiida_vmclagrange.calcjobs.engines import CP2K, TURBORVB
from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.records import BlocksData
from aiida_vmclagrange.formats.cp2k.orbitals import convert_orbitals
from aiida_vmclagrange.model.blocks import Blocks, Corrections
from aiida_vmclagrange.model.parameters import ScfParameters
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.inputs.codes import local_computer, new_code
from aiida_vmclagrange.workflows.readout.provenance import blocks_of, jobs_of
from aiida_vmclagrange.workflows.readout.summaries import summary
from tests import exact
from tests.playback import LOGS
from tests.running import H2, assert_exact, case_atoms, jobs_in, run_step, statuses
from tests.sampled import assert_samples_exact

RECORDINGS = Path(__file__).parent / "data" / "recorded"
_INPUTS = "aiida.inp basis.txt ecp.txt guess.wfn cp2k.dEdP.dat samples.dat turborvb.in fort.10 pseudo.dat"
_OUTPUTS = (*LOGS, "cp2k.h5", "response.txt", "fort.12", "parminimized.d", "blocks.bin")

WATER = "water-lda-cc-pvdz"
CRYSTAL = Atoms("H2", [[0.1, 0.2, 0.3], [0.7, 0.6, 0.5]], cell=[2.6, 2.8, 3.0], pbc=True)
COARSE = {"cutoff": 200, "padding": 6.0}
# TurboRVB has no control variates, so H2 takes this many samples to show its correction.
TURBORVB_SAMPLES, TURBORVB_CEILING = 1_000_000, 1e-3
FEW = {"samples": 4000, "blocks": 16}


class Scenario(NamedTuple):
    """A scenario is a whole run, or a single step if `statuses` names only one.

    Attributes:
        statuses: The exit statuses that the jobs of each step must have.
        settings: The settings, whose sections replace those of a short run with no Jastrow factor.
        structure: The atoms, or the name of an exact case.
        cause: Words of the exit message, if the scenario ends in a failure.
        faults: Shell commands that take the place of a job, by its number. In them, `run` is the program.
        cp2k: The environment variable that names CP2K's binary.
    """

    statuses: dict
    settings: dict
    structure: str | Atoms = H2
    cause: str = ""
    faults: dict = {}  # noqa: RUF012
    cp2k: str = "VMCLAGRANGE_CP2K"


def _ends(*kinds):
    return [kind.status if kind else 0 for kind in kinds]


def _killed_when(condition):
    return f"run <&0 & until {condition}; do sleep 0.01; done; kill -9 $!"


# The coarse solves, and then the tight ones.
_PLAIN = {"scf": [0], "sample": [0], "response": [0, 0]}
_WITH_JASTROW = {"size": "small", "samples": 4000}

SCENARIOS = {
    "h2": Scenario(_PLAIN, {"scf": {}, "sample": {"samples": TURBORVB_SAMPLES, "blocks": 32}}),
    "water": Scenario(_PLAIN, {"scf": {}, "sample": {"samples": 200000, "blocks": 16}}, WATER),
    "jastrow": Scenario(
        _PLAIN | {"optimize": [0]},
        {"optimize": _WITH_JASTROW},
        # With the records kept, a playback forms the blocks too.
        faults={2: "(run); cp fort.12 kept.12"},
    ),
    "crystal": Scenario(_PLAIN, {"basis": "dzvp-molopt-sr-gth"}, CRYSTAL),
    "metal": Scenario(
        {"scf": _ends(errors.NoGap)},
        {"basis": "szv-molopt-sr-gth", "scf": COARSE | {"rescue": 1, "tolerance": 1e-4}},
        bulk("Al", cubic=True),
        cause="no gap",
    ),
    "cut-short": Scenario(
        {step: _ends(errors.OutputCutShort) + ends for step, ends in (_PLAIN | {"optimize": [0]}).items()},
        {"optimize": _WITH_JASTROW, "sample": {"samples": 100000, "blocks": 16}},
        faults={
            0: _killed_when("grep -q ' 2 .*Diag' aiida.out"),
            2: _killed_when("[ $(grep -c 'devmax par Normal' turborvb.out) -ge 5 ]"),
            4: _killed_when("[ $(cat blocks.bin 2>&1 | wc -c) -gt 2000 ]"),
            6: _killed_when("[ $(grep -c 'linear solver converged' aiida.out) -ge 2 ]"),
        },
    ),
    "scf-not-converged": Scenario(
        {"scf": _ends(*[errors.ScfNotConverged] * 3)},
        {"scf": COARSE | {"max_iterations": 1, "tolerance": 1e-12}},
        cause="SCF did not converge",
    ),
    "scf-rescued": Scenario(
        _PLAIN | {"scf": _ends(errors.ScfNotConverged, None)},
        {"scf": COARSE | {"max_iterations": 5}},
    ),
    "response-not-converged": Scenario(
        {"response": _ends(*[errors.ResponseNotConverged] * 3)},
        {"response": {"max_iterations": 1, "tolerance": 1e-12}},
        cause="response did not converge",
    ),
    "coarse-solves-fail": Scenario(
        _PLAIN | {"response": _ends(errors.OutputInconsistent, None)},
        {},
        faults={2: "sed -i 's/ CUTOFF .*/ CUTOFF 8/' aiida.inp; run"},
    ),
    "coarse-solves-are-off": Scenario(
        _PLAIN | {"response": [0, 0, 0]},
        {},
        # A response that is ten times too large. The recording gets the input that we wrote.
        faults={2: r"sed -i.ours -E 's/([0-9])\.([0-9])/\1\2./g' samples.dat; (run); cp *.ours samples.dat"},
    ),
    "optimisation-not-converged": Scenario(
        {"optimize": _ends(*[errors.OptimizationNotConverged] * 3)},
        {"optimize": _WITH_JASTROW | {"max_iterations": 3}},
        cause="too few to tell",
    ),
    "diverged": Scenario(
        {"optimize": _ends(errors.OptimizationDiverged, None)},
        {"optimize": _WITH_JASTROW},
        faults={0: "sed 's/tpar = .*/tpar = 30.0/; s/epsi = .*/epsi = 100.0/' turborvb.in | run"},
    ),
    "failed-with-status-0": Scenario(
        {"sample": _ends(errors.ProgramFailed)},
        {"sample": FEW | {"keywords": {"vmc": {"no_such_keyword": 2.0}}}},
        cause="TurboRVB says",
    ),
    "cp2k-aborts": Scenario(
        {"scf": _ends(errors.ProgramFailed)},
        {"scf": COARSE | {"keywords": {"FORCE_EVAL": {"DFT": {"NO_SUCH_KEYWORD": 1}}}}},
        cause="NO_SUCH_KEYWORD",
    ),
    "cp2k-too-old": Scenario(
        {"scf": _ends(errors.ProgramUnsuitable)}, {}, cause="2026.2 or later", cp2k="VMCLAGRANGE_CP2K_OLD"
    ),
    "cp2k-without-trexio": Scenario(
        {"scf": _ends(errors.ProgramUnsuitable)},
        {},
        cause="without TREXIO",
        cp2k="VMCLAGRANGE_CP2K_NO_TREXIO",
    ),
}


def script_code(engine, path, commands):
    path.write_text(f"#!/bin/bash\n{commands}\n")
    path.chmod(0o755)
    return new_code(engine, engine.name, local_computer(), str(path)).store()


def unpack(scenario, job, folder):
    """Write the recorded output of a job into `folder`, and return that."""
    for path in (RECORDINGS / scenario / str(job) / "out").iterdir():
        (folder / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    return folder


def _earlier_outputs(step, folder):
    """Return what a single step needs of those before it: CP2K's orbitals of H2, and their exact B."""
    if step == "scf":
        return {}
    case, path = exact.CASES[H2], folder / "orbitals.h5"
    system = exact.make_system(case["symbols"], case["angstrom"])
    convert_orbitals(unpack("jastrow", 0, folder) / "cp2k.h5", path, system, ScfParameters(**COARSE))
    orbitals = OrbitalsData.from_file(path, -1.0)
    if step != "response":
        return {"orbitals": orbitals}
    blocks = Blocks.from_orbital_gradients(np.array([exact.exact_b(orbitals.get_model())] * 2))
    return {"orbitals": orbitals, "blocks": BlocksData.holding(blocks)}


def run(scenario, folder, cp2k_commands, turborvb_commands, **options):
    """Run a scenario, with these shell commands in place of the two programs, and return its node."""
    structure = scenario.structure
    builder = ForcesWorkChain.get_builder_from_protocol(
        case_atoms(structure) if isinstance(structure, str) else structure,
        scf_code=script_code(CP2K, folder / "cp2k", cp2k_commands),
        vmc_code=script_code(TURBORVB, folder / "turborvb", turborvb_commands),
        overrides={"scf": COARSE, "sample": FEW, "optimize": {"size": "none"}} | scenario.settings,
        **{"force_error": 1.0, "cores": 1, "seed": 1} | options,
    )
    step, *others = scenario.statuses
    return run_here(builder) if others else run_step(step, builder, **_earlier_outputs(step, folder))


def check(name, node):
    """Assert that a scenario has ended as it should."""
    scenario = SCENARIOS[name]
    assert statuses(node) == scenario.statuses, node.exit_message
    if scenario.cause:
        assert scenario.cause in node.exit_message and not list(node.outputs)
        return
    if name == "diverged":
        assert node.outputs.jastrow.get_model().trace["energy"][-5:].mean() < -1.15
        return
    result = summary(node)
    print(name, result["energy"], result["forces"]["correction"], result.get("pressure"))
    assert node.is_finished_ok and result["error_bars"] == "sampling and optimization"
    assert result["sampling"]["samples"] == sum(
        blocks_of(j).get_model().samples for j in jobs_of(node, "sample")
    )
    np.testing.assert_allclose(np.sum(result["forces"]["unbiased"]["value"], axis=0), 0, atol=1e-7)
    assert set(result.get("pressure", {})) == ({*result["forces"]} if name == "crystal" else set())
    assert "stress" not in result and ("only the pressure" in result.get("why_no_stress", "")) == (
        name == "crystal"
    )
    if name == "h2":
        assert_exact(result, ceiling=TURBORVB_CEILING)
    if name == "water":
        assert_samples_exact(WATER, node.outputs.blocks.get_model(), node.outputs.orbitals.get_model())
        assert_as_with_tight_solves(node)
    if "optimize" in scenario.statuses:
        assert result["energy"]["value"] < -1.16 + 4 * result["energy"]["error"]
        assert np.min(result["forces"]["unbiased"]["optimization_error"]) > 0


def assert_as_with_tight_solves(node):
    """Assert that the correction of a molecule in LDA is PySCF's tight response to the run's own blocks.

    Both have the same samples, so no noise hides a difference or a missing correction.
    """
    found, blocks, orbitals = (node.outputs[name].get_model() for name in ("forces", "blocks", "orbitals"))
    tight = Corrections(exact.pyscf_corrections(orbitals, blocks.gradients("orbitals")))
    expected = assemble(found.symbols, blocks, tight)
    value, coarse = expected.forces["correction"].value, node.outputs.corrections.creator.inputs.coarse
    unanchored = np.average(coarse.get_model().forces, axis=0, weights=blocks.sums["weight"])
    assert np.abs(found.forces["correction"].value - value).max() < 2e-4 < np.abs(unanchored - value).max()
    assert np.abs(value).max() > 4e-4, "the check would pass without the correction"
    for part in ("correction", "unbiased"):
        np.testing.assert_allclose(found.forces[part].error, expected.forces[part].error, rtol=0.2)
    assert np.linalg.norm(found.covariance - expected.covariance) < 0.25 * np.linalg.norm(expected.covariance)


def _without_this_machine(log):
    text = log.decode(errors="replace")
    text = re.sub(r"(PROGRAM (?:STARTED|STOPPED) IN).*\n(?: {40,}\S+\n)*", r"\1 .\n", text)
    text = re.sub(r"(?<=[ :'])/[\w.-]+/[^\s']*", ".", text)
    return re.sub(rf"\b({socket.gethostname()}|{getpass.getuser()})\b", "x", text).encode()


def record(name, node):
    shutil.rmtree(RECORDINGS / name, ignore_errors=True)
    for number, job in enumerate(jobs_in(node)):
        source = Path(job.get_remote_workdir())
        if (source / "kept.12").exists():
            (source / "kept.12").rename(source / "fort.12")
            (source / "blocks.bin").unlink()
        # An optimisation overwrites its fort.10.
        job.base.repository.copy_tree(source)
        for side, names in (("in", _INPUTS.split()), ("out", _OUTPUTS)):
            target = RECORDINGS / name / str(number) / side
            target.mkdir(parents=True)
            for path in filter(Path.exists, (source / file for file in names)):
                content = _without_this_machine(path.read_bytes()) if path.name in LOGS else path.read_bytes()
                (target / f"{path.name}.gz").write_bytes(gzip.compress(content, mtime=0))
