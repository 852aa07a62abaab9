"""How kernels are compiled and cached."""

import hashlib
import os
from pathlib import Path
from typing import Any

import numba


def _cache_folder() -> str:
    """Numba misses a change in a kernel that another file calls, so the sources name the folder."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    home = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "aiida-vmclagrange"
    return str(Path(os.environ.get("NUMBA_CACHE_DIR") or home) / hashlib.sha256(sources).hexdigest()[:16])


numba.config.CACHE_DIR = _cache_folder()

# Of fast math only fused multiply-adds: a NaN has to survive until a check sees it. Kernels allocate
# nothing, so they can do without Numba's runtime and its atomic reference counts.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}

kernel = numba.njit(cache=True, **_OPTIONS)
# These two are for kernels to call; Python cannot.
routine = numba.njit(no_cpython_wrapper=True, **_OPTIONS)
inlined = numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)
