"""This module loads the package's AiiDA processes, and keys them by their entry points."""

from importlib.metadata import entry_points
from typing import Any

from aiida.engine import BaseRestartWorkChain

_PREFIX = "vmclagrange."


def _load(group: str) -> dict[str, Any]:
    found = {point.name: point for point in entry_points(group=group) if point.name.startswith(_PREFIX)}
    return {name: found[name].load() for name in sorted(found)}


def workchains() -> dict[str, Any]:
    """Return the WorkChains that a user launches, with `vmclagrange.forces` first."""
    chains = {name: chain for name, chain in _load("aiida.workflows").items() if name not in steps()}
    main = f"{_PREFIX}forces"
    return {main: chains[main]} | chains


def steps() -> dict[str, Any]:
    """Return the WorkChains that run one kind of job, and repeat it after a fault."""
    chains = _load("aiida.workflows")
    return {name: chain for name, chain in chains.items() if issubclass(chain, BaseRestartWorkChain)}


def jobs() -> dict[str, Any]:
    """Return the CalcJobs."""
    return _load("aiida.calculations")
