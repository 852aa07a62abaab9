"""This module keeps AiiDA's cache from handing one release the results of another."""

import functools
from collections.abc import Callable
from typing import Any

from aiida.engine import calcfunction as aiida_calcfunction

from aiida_vmclagrange import __version__

# The hash of a job leaves out the plugin's version, and has this whole number in its place.
RELEASE_NUMBER = int("".join(part.zfill(3) for part in __version__.split(".")))


def calcfunction(function: Callable[..., Any]) -> Any:
    """Make a calcfunction that is never taken from the cache.

    AiiDA hashes only the file that defines a calcfunction, and not the code that it calls. Ours are all
    quick, so nothing is gained by reusing them.
    """
    process: Any = aiida_calcfunction(function)

    @functools.wraps(process)
    def uncached(*inputs: Any, **named: Any) -> Any:
        return process(*inputs, **named, metadata={"disable_cache": True})

    return uncached
