"""This test checks which kernels the OpenBLAS in PySCF's wheel uses."""

import json
import os
import subprocess
import sys

import pytest

from aiida_vmclagrange.engines.pyscf import blas

SCRIPT = """
import json, sys, threadpoolctl
import aiida_vmclagrange.engines.__main__
from aiida_vmclagrange.engines.pyscf import blas
if sys.argv[1] == "fast":
    blas.load_with_fast_kernels()
import pyscf.lib
found = [entry for entry in threadpoolctl.threadpool_info() if entry["internal_api"] == "openblas"]
print(json.dumps({entry["filepath"]: entry["architecture"] for entry in found}))
"""


def kernels(how):
    return json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT, how]))


@pytest.mark.skipif(not blas._has_avx2() or blas._CORETYPE in os.environ, reason="nothing is chosen here")
def test_only_that_library_is_given_the_kernels_for_avx2():
    plain = kernels("plain")
    (own,) = (path for path in plain if "/pyscf/lib/" in path)
    assert kernels("fast") == plain | {own: "Haswell"}
