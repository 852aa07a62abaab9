"""This module holds the decorators that compile the sampler's functions with Numba.

`kernel` is for a function that Python calls. `routine` is for one that only compiled code calls, and
`inlined` is for a small routine in a hot loop.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import overload_method

from aiida_vmclagrange.engines.qmc.simd.cache import KernelCache

# Fused multiply-adds are the only fast math, since a NaN has to survive until a check sees it. Kernels
# allocate nothing, so they can do without Numba's runtime and its atomic reference counts.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Return `function` as a kernel that Python can call, and whose compiled code is cached on disk."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    return dispatcher


# Python cannot call these. `forceinline` is set in both, since it would otherwise be inherited from the
# caller.
routine = numba.njit(no_cpython_wrapper=True, forceinline=False, **_OPTIONS)
inlined = numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


def expose_method(prototype: Callable[..., Any], inline: bool = False) -> None:
    """Let kernels call a protocol's method on any named tuple that has it.

    The tuple's class is part of its Numba type, so the implementation is chosen while compiling. The tuple
    needs at least one field, since Numba does not pass an empty one as `self`.

    Args:
        prototype: The protocol's method, which gives the name and the signature.
        inline: Whether to inline the implementation into its callers.
    """
    name, options = prototype.__name__, _OPTIONS | {"forceinline": inline}

    # In strict mode, Numba would refuse an implementation whose annotations differ from the protocol's.
    @overload_method(numba.types.BaseNamedTuple, name, jit_options=options, strict=False)
    @functools.wraps(prototype)
    def _implementation(self: Any, *_: Any) -> Any:
        return getattr(self.instance_class, name, None)
