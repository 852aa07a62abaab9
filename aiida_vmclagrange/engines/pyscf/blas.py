"""This module makes the OpenBLAS library in PySCF's wheel use its AVX2 kernels."""

import importlib
import os
from pathlib import Path

_CORETYPE = "OPENBLAS_CORETYPE"


def _has_avx2() -> bool:
    info = Path("/proc/cpuinfo")
    return info.exists() and {"avx2", "fma"} <= set(info.read_text().split())


def load_with_fast_kernels() -> None:
    """Import PySCF with OpenBLAS's AVX2 kernels, if the processor supports them.

    The OpenBLAS in PySCF's wheel is from 2018, and treats any processor that it does not know as one without
    AVX. Call this before anything imports PySCF. It does nothing if the user has set `OPENBLAS_CORETYPE`.
    """
    if _CORETYPE in os.environ or not _has_avx2():
        return
    # SciPy's newer OpenBLAS reads the same variable but chooses well by itself, so it is loaded first.
    importlib.import_module("scipy.linalg")
    os.environ[_CORETYPE] = "Haswell"
    try:
        importlib.import_module("pyscf.lib")
    finally:
        del os.environ[_CORETYPE]
