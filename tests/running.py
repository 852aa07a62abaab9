"""This module runs WorkChains and the command line in tests, and compares their results with exact ones."""

import contextlib
import io
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
from aiida import orm
from aiida.plugins import WorkflowFactory
from ase import Atoms

from aiida_vmclagrange.calcjobs.engines import ROLES
from aiida_vmclagrange.cli.main import main
from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from tests import exact

ROOT = Path(__file__).parent.parent
H2 = "h2-lda-cc-pvdz"
# With these settings a run of H2 shows its correction, as `assert_exact` demands.
PRECISE = {"sample": {"samples": 400_000}}


def case_atoms(name):
    return Atoms(exact.CASES[name]["symbols"], exact.CASES[name]["angstrom"])


def forces_builder(name=H2, **options):
    """Return the builder of an exact case. By default it has no Jastrow factor, one core and a fixed seed."""
    method = {key: exact.CASES[name][key] for key in ("xc", "basis", "spin")}
    defaults = {"jastrow": "none", "cores": 1, "seed": 1, "force_error": 1.0}
    return ForcesWorkChain.get_builder_from_protocol(case_atoms(name), **method | defaults | options)


def run_forces(name=H2, **options):
    return run_here(forces_builder(name, **options))


def run_step(step, builder, **inputs):
    """Run one step of the run that `builder` describes. `inputs` stand for the outputs of earlier steps."""
    parameters, role = builder[step].parameters, ROLES[step]
    given = {"parameters": parameters, "options": builder[step].options, "code": builder[f"{role}_code"]}
    if role == "scf":
        given |= {name: builder[name] for name in ("structure", "basis", "ecp")}
    else:
        given["parameters"] = orm.Dict(parameters.get_dict() | {"seed": builder.seed.value})
    if step == "response":
        given["scf_parameters"] = builder.scf.parameters
    return run_here(filled(WorkflowFactory(f"vmclagrange.{step}"), given | inputs))


def jobs_in(node):
    """Return all jobs below a run or a step, oldest first."""
    jobs = [job for job in node.called_descendants if isinstance(job, orm.CalcJobNode)]
    return sorted(jobs, key=lambda job: job.pk)


def statuses(node):
    """Return the exit statuses of the jobs below a run or a step, by the name of their step."""
    found = {}
    for job in jobs_in(node):
        found.setdefault(job.process_type.rpartition(".")[2], []).append(job.exit_status)
    return found


def distances(result, name=H2):
    """Return by how many error bars each quantity of a `--json` result misses the exact case, at worst."""
    estimates = {"energy": result["energy"], **result["forces"]}
    return {
        part: np.abs((np.array(found["value"]) - exact.CASES[name][part]) / found["error"]).max()
        for part, found in estimates.items()
    }


def assert_exact(result, name=H2, ceiling=None):
    """Assert that a `--json` result is exact within four error bars, and that it would not be uncorrected.

    Any value would pass with large enough error bars. So a correction of zero has to miss by more than five
    of the correction's own, and no force's error bar may exceed `ceiling`, in hartree/bohr. By default that
    is a sixth of the exact correction.
    """
    case, forces = exact.CASES[name], result["forces"]
    ceiling = ceiling or np.abs(case["correction"]).max() / 6
    assert result["energy"]["error"] < 1e-3 * abs(case["energy"]), "the energy's error bar is too large"
    for part, found in forces.items():
        assert np.max(found["error"]) <= ceiling, f"the {part} error bars are too large"
    uncorrected = result | {"forces": {"correction": forces["correction"] | {"value": 0.0}}}
    assert distances(uncorrected, name)["correction"] > 5, "the check would pass without the correction"
    found = distances(result, name)
    assert max(found.values()) < 4, found
    # Under a high ceiling, only this shows that the correction has reached the unbiased forces.
    total = np.add(forces["biased"]["value"], forces["correction"]["value"])
    assert np.abs(total - forces["unbiased"]["value"]).max() < 1e-9, "the unbiased forces lack the correction"


def wait_until(condition, seconds=120):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.2)
    return value


class Shell:
    """A `Shell` is a user's terminal, with a folder and an AiiDA configuration of its own."""

    def __init__(self, folder):
        self.folder = Path(folder)
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self.environment = os.environ | {"AIIDA_PATH": str(self.folder / "aiida"), "PATH": path}
        self.case_file(H2, "h2.xyz")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        # With `--all`, verdi waits out its timeout for each profile that has no daemon.
        for file in self.folder.glob("aiida/.aiida/daemon/circus-*.pid"):
            profile = file.stem.removeprefix("circus-")
            self.call("verdi", "--profile", profile, "daemon", "stop", "--timeout", 60, check=False)

    def case_file(self, name, file):
        case_atoms(name).write(self.folder / file, format="xyz")
        return file

    def write(self, file, text):
        (self.folder / file).write_text(text)
        return file

    def precise(self):
        return "--settings", self.write("precise.yaml", json.dumps(PRECISE))

    def json(self, file):
        return json.loads((self.folder / file).read_text())

    def start(self, *command, **options):
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        words = list(map(str, command))
        return subprocess.Popen(words, cwd=self.folder, env=self.environment, text=True, **streams | options)

    def call(self, *command, check=True, timeout=900):
        with self.start(*command) as process:
            try:
                out, err = process.communicate(timeout=timeout)
            finally:
                process.kill()
        assert not check or process.returncode == 0, out + err
        return subprocess.CompletedProcess(command, process.returncode, out, err)

    def __call__(self, *arguments, check=True):
        return self.call("aiida-vmclagrange", *arguments, check=check)

    def wait_for(self, *uuids):
        """Wait until the daemon has ended these runs."""
        script = (
            "import sys, time, aiida, aiida.orm; aiida.load_profile()\n"
            "while not all(aiida.orm.load_node(uuid).is_terminated for uuid in sys.argv[1:]): time.sleep(0.5)"
        )
        self.call("python", "-c", script, *uuids, timeout=600)

    def jobs_at_work(self, text):
        """Return the folders of the sampling jobs that have a checkpoint, and this text in their request."""
        folders = [path.parent for path in self.folder.rglob("checkpoint.npz")]
        return [folder for folder in folders if text in (folder / "request.json").read_text()]


class InProcessShell(Shell):
    """This shell runs `aiida-vmclagrange` in the test's own process and profile, which saves its imports."""

    def __call__(self, *arguments, check=True):
        words, out, err, status = ["aiida-vmclagrange", *map(str, arguments)], io.StringIO(), io.StringIO(), 0
        with (
            contextlib.chdir(self.folder),
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
            mock.patch.object(sys, "argv", words),
        ):
            try:
                main()
            except SystemExit as end:
                status = end.code or 0
        assert not check or status == 0, out.getvalue() + err.getvalue()
        return subprocess.CompletedProcess(words, status, out.getvalue(), err.getvalue())
