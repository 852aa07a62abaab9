"""How kernels are compiled."""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import overload_method

from aiida_vmclagrange.engines.qmc.simd.cache import KernelCache

# Of fast math only fused multiply-adds: a NaN has to survive until a check sees it. Kernels allocate
# nothing, so they can do without Numba's runtime and its atomic reference counts.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep its code on disk."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    return dispatcher


# These two are for kernels to call; Python cannot. Left unset, `forceinline` would be the caller's.
routine = numba.njit(no_cpython_wrapper=True, forceinline=False, **_OPTIONS)
inlined = numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


def expose_method(prototype: Callable[..., Any], inline: bool = False) -> None:
    """Let kernels call a protocol's method on any named tuple that has it.

    The tuple's class is part of its Numba type, so the implementation is chosen while compiling.
    The tuple needs a field: Numba does not pass an empty one as `self`.
    """
    name, options = prototype.__name__, _OPTIONS | {"forceinline": inline}

    # Strict, Numba would refuse an implementation whose annotations differ from the protocol's.
    @overload_method(numba.types.BaseNamedTuple, name, jit_options=options, strict=False)
    @functools.wraps(prototype)
    def _implementation(self: Any, *_: Any) -> Any:
        return getattr(self.instance_class, name, None)
