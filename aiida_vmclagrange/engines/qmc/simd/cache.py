"""This module caches compiled kernels on disk, where the jobs on all machines of a cluster may share them.

Numba's own cache numbers its files through an index. Jobs that write at once can overwrite each other's
entries, and then load the code for other arguments or for another processor. A lock would not prevent that
where each machine keeps its locks to itself, as Lustre and NFS may. So this cache has no index: each file is
named after what it holds, and appears atomically. No job waits, and one that is killed does no harm.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import stat
import sys
import tempfile
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

_NAME = "aiida-vmclagrange"
_SOURCES = Path(__file__).parents[1]


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


# A kernel holds the code of all that it calls, so an edit in any file of the sampler has to compile afresh.
# Kernels also freeze their globals, so none of those may come from outside the sampler.
_BUILD = _digest(
    [(path.relative_to(_SOURCES).as_posix(), path.read_bytes()) for path in sorted(_SOURCES.rglob("*.py"))],
    [sys.version, llvmlite.__version__, numba.__version__, np.__version__],
)


@functools.cache
def _root() -> Path | None:
    """Return the user's cache folder, a temporary one if that is read-only, or None if both are."""
    caches = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    # RuntimeError stands for a user who has no home.
    with contextlib.suppress(OSError, RuntimeError):
        usual = Path(os.environ.get("NUMBA_CACHE_DIR") or caches / _NAME).expanduser()
        (usual / _BUILD).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=usual / _BUILD).close()
        return usual
    with contextlib.suppress(OSError):
        temporary = Path(tempfile.gettempdir()) / f"{_NAME}-{os.getuid()}"
        temporary.mkdir(mode=0o700, exist_ok=True)
        # The files will be run, so no other user may be able to write there.
        found = temporary.lstat()
        if found.st_uid == os.getuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            return temporary
    return None


class KernelCache(FunctionCache):
    """A `KernelCache` replaces Numba's cache for one kernel.

    If the kernel's file is missing or damaged, the kernel is compiled again.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        # The base class would demand a folder that can be written, while the sampler is being imported.
        self._py_func, self._name, self._cache_path = function, function.__qualname__, None
        # Tests and benchmarks have kernels outside the sampler's files.
        self._source = _digest(function.__module__, Path(function.__code__.co_filename).read_bytes())

    def _path(self, signature: Any, codegen: Any) -> Path | None:
        if (root := _root()) is None:
            return None
        processor = _digest(codegen.magic_tuple())
        variant = _digest(self._source, str(self._index_key(signature, codegen)))
        return root / _BUILD / processor / f"{self._name}-{variant}"

    def _load_overload(self, signature: Any, context: Any) -> Any:
        if (path := self._path(signature, context.codegen())) is None:
            return None
        try:
            # zlib's checksum shows a file that a crash has damaged.
            stored_signature, code = pickle.loads(zlib.decompress(path.read_bytes()))
        except (OSError, zlib.error):
            return None
        # Two types may print alike, and would then have the same file.
        return CompileResult._rebuild(context, *code) if stored_signature == signature else None

    def _save_overload(self, signature: Any, compiled: Any) -> None:
        # Dynamic globals are addresses, which hold in this process alone.
        if (path := self._path(signature, compiled.codegen)) is None or compiled.library.has_dynamic_globals:
            return
        draft = path.with_name(f"draft-{uuid.uuid4().hex}")
        # A full disk or quota must not end the job, which has its kernel.
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                draft.write_bytes(zlib.compress(dumps((signature, compiled._reduce()))))
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
