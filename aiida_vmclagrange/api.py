"""This module is the Python interface. Only it and the classes behind entry points are public."""

from aiida_vmclagrange.client.calculator import UnbiasedVMC
from aiida_vmclagrange.client.export import export
from aiida_vmclagrange.client.queries import find_runs, load_run
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.readout.study_summaries import study_summary
from aiida_vmclagrange.workflows.readout.summaries import summary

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
