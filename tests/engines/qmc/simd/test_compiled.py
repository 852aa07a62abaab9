"""These tests check the cache of compiled kernels, each in processes of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import aiida_vmclagrange

PACKAGE, SAMPLER = Path(aiida_vmclagrange.__file__).parent, "aiida_vmclagrange.engines.qmc"
FOLDERS = sorted(path.parent.name for path in (PACKAGE / "engines" / "qmc").glob("*/__init__.py"))

ROUTINE = f"""
from {SAMPLER}.simd.compiled import routine

@routine
def term():
    return {{}}
"""
# Numba by itself looks only at the file of the kernel, which never changes.
KERNEL = f"""
from {SAMPLER}.simd.compiled import kernel
{"; ".join(f"from {SAMPLER}.{folder}.term import term as {folder}" for folder in FOLDERS)}

@kernel
def total():
    return {" + ".join(f"{folder}()" for folder in FOLDERS)}

print(total(), total.stats.cache_hits.total())
"""


@pytest.fixture
def sampler(tmp_path):
    """Copy the package, add a routine to each of the sampler's folders, and return the copied sampler."""
    shutil.copytree(PACKAGE, tmp_path / PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__"))
    sampler = tmp_path.joinpath(*SAMPLER.split("."))
    for folder in FOLDERS:
        (sampler / folder / "term.py").write_text(ROUTINE.format(0))
    (tmp_path / "total.py").write_text(KERNEL)
    return sampler


def total_and_cache_hits(root):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(root / "cache")}
    output = subprocess.check_output([sys.executable, "-B", root / "total.py"], env=environment)
    return tuple(map(int, output.split()))


def test_an_edit_in_any_subfolder_invalidates_the_cache(sampler, tmp_path):
    assert len(FOLDERS) > 1
    assert total_and_cache_hits(tmp_path) == (0, 0)
    assert total_and_cache_hits(tmp_path) == (0, 1)
    for edits, folder in enumerate(FOLDERS, 1):
        (sampler / folder / "term.py").write_text(ROUTINE.format(1))
        assert total_and_cache_hits(tmp_path) == (edits, 0), folder


# This script doubles a number in each precision that it is given, and prints the results and its cache hits.
DOUBLING = f"""
import os, sys
import numpy as np
from {SAMPLER}.simd.compiled import kernel

@kernel
def doubled(values):
    return 2 * values[0]

exec(os.environ["FIRST"])
print(*(doubled(np.full(2, 1.5, precision)) for precision in sys.argv[1:]), doubled.stats.cache_hits.total())
"""
# This code makes all three jobs write their drafts before any of them renames its own.
IN_STEP = """
import pathlib, time
def replace(draft, path, real=os.replace):
    pathlib.Path(f"ready-{os.getpid()}").touch()
    while len(list(pathlib.Path().glob("ready-*"))) < 3:
        time.sleep(0.01)
    real(draft, path)
os.replace = replace
"""
KILLED = "os.replace = lambda *_: os.kill(os.getpid(), 9)"
DISK_FULL = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"


@pytest.fixture
def start(tmp_path):
    """Return a function that starts a job, whose home and temporary folder are in `tmp_path`."""
    (tmp_path / "tmp").mkdir()
    (tmp_path / "doubling.py").write_text(DOUBLING)
    usual = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA_", "XDG_"))}
    usual |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "tmp")}

    def started(*precisions, first="", **variables):
        command = [sys.executable, "-B", "doubling.py", *precisions]
        variables["FIRST"] = first
        return subprocess.Popen(
            command, cwd=tmp_path, env=usual | variables, stdout=subprocess.PIPE, text=True
        )

    return started


def printed(job):
    return job.communicate(timeout=300)[0].strip()


def kernel_files(folder):
    return sorted(folder.rglob("doubled-*"))


def test_jobs_that_compile_at_once_keep_every_kernel(start):
    jobs = [start(precision, first=IN_STEP) for precision in ("float32", "float64", "float64")]
    assert [printed(job) for job in jobs] == ["3.0 0"] * 3
    assert printed(start("float32", "float64")) == "3.0 3.0 2"


def test_each_kind_of_processor_has_its_own_folder(start, tmp_path):
    assert printed(start("float64")) == "3.0 0"
    assert printed(start("float64", NUMBA_CPU_NAME="generic")) == "3.0 0"
    assert len({path.parent for path in kernel_files(tmp_path / "home")}) == 2


def test_a_killed_job_a_full_disk_and_a_bad_file_only_cost_a_compilation(start, tmp_path):
    assert printed(start("float64", first=KILLED)) == ""
    assert printed(start("float64", first=DISK_FULL)) == "3.0 0"
    assert printed(start("float32", "float64")) == "3.0 3.0 0"
    one, other = kernel_files(tmp_path)
    other.write_bytes(one.read_bytes())
    one.write_bytes(one.read_bytes()[:-100])
    assert printed(start("float32", "float64")) == "3.0 3.0 0"
    assert printed(start("float32", "float64")) == "3.0 3.0 2"


def test_without_a_home_to_write_to_the_cache_is_a_private_temporary_folder(start, tmp_path):
    # Not even root can make a folder inside a file.
    (tmp_path / "home").touch()
    assert printed(start("float64")) == "3.0 0"
    assert printed(start("float64")) == "3.0 1"
    (folder,) = (tmp_path / "tmp").iterdir()
    folder.chmod(0o777)
    assert printed(start("float64")) == "3.0 0"
