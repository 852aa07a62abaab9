"""Which kernels the OpenBLAS in PySCF's wheel takes."""

import importlib
import os
from pathlib import Path

_CORETYPE = "OPENBLAS_CORETYPE"


def _has_avx2() -> bool:
    info = Path("/proc/cpuinfo")
    return info.exists() and {"avx2", "fma"} <= set(info.read_text().split())


def load_with_fast_kernels() -> None:
    """It is from 2018, and takes a processor that it does not know for one without AVX.

    Call this before PySCF is imported. A choice in the environment stands.
    """
    if _CORETYPE in os.environ or not _has_avx2():
        return
    importlib.import_module("scipy.linalg")  # its own OpenBLAS knows better, and reads the same variable
    os.environ[_CORETYPE] = "Haswell"
    try:
        importlib.import_module("pyscf.lib")
    finally:
        del os.environ[_CORETYPE]
