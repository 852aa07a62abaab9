"""The Python interface. All other modules are internal, apart from the classes behind entry points."""

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.queries import find_runs, load_run
from aiida_vmclagrange.workflows.results import summary

__all__ = ["ForcesWorkChain", "InputError", "find_runs", "load_run", "summary"]
