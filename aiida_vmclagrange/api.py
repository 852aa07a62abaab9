"""The Python interface. All other modules are internal, apart from the classes behind entry points."""

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.workflows.calculator import UnbiasedVMC
from aiida_vmclagrange.workflows.export import export
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.queries import find_runs, load_run
from aiida_vmclagrange.workflows.results import summary
from aiida_vmclagrange.workflows.studies.outcomes import study_summary

__all__ = [
    "ForcesWorkChain",
    "InputError",
    "UnbiasedVMC",
    "export",
    "find_runs",
    "load_run",
    "study_summary",
    "summary",
]
