"""How kernels are compiled and cached, and an exponential that vectorises."""

import hashlib
import math
import os
from pathlib import Path

import numba
import numpy as np


def _cache_folder() -> str:
    """Numba misses a change in a kernel that another file calls, so the sources name the folder."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    home = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "aiida-vmclagrange"
    return str(Path(os.environ.get("NUMBA_CACHE_DIR") or home) / hashlib.sha256(sources).hexdigest()[:16])


numba.config.CACHE_DIR = _cache_folder()

# Not "nnan" or "ninf": a NaN has to survive until a check sees it.
kernel = numba.njit(cache=True, error_model="numpy", fastmath={"contract", "arcp", "reassoc", "nsz"})

_TAYLOR = tuple(1 / math.factorial(order) for order in range(12, -1, -1))


@kernel
def exp(x: float) -> float:
    """`math.exp` to 1e-13, held within exp(+-200). The library's own would stop a loop vectorising."""
    x = -200.0 if x < -200.0 else 200.0 if x > 200.0 else x
    twos = np.floor(x * (1 / math.log(2)) + 0.5)
    x -= twos * math.log(2)
    c = _TAYLOR
    high = c[6] + x * (c[5] + x * (c[4] + x * (c[3] + x * (c[2] + x * (c[1] + x * c[0])))))
    series = c[12] + x * (c[11] + x * (c[10] + x * (c[9] + x * (c[8] + x * (c[7] + x * high)))))
    return series * np.int64((np.int64(np.int32(twos)) + 1023) << 52).view(np.float64)
