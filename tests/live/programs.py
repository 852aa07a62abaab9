"""This module finds the real programs."""

import os

import pytest

from aiida_vmclagrange.calcjobs.engines import ENGINES
from aiida_vmclagrange.workflows.inputs.codes import find_code, local_computer, new_code


def program(variable):
    return os.environ.get(variable) or pytest.skip(f"{variable} is not set")


def code(name):
    """Return the code of the engine `name`, or of its parallel build if the name ends in `_mpi`."""
    engine = ENGINES[name.removesuffix("_mpi")]
    if name in ("pyscf", "builtin"):
        return find_code(name, engine.role)
    executable = program(f"VMCLAGRANGE_{name.upper()}")
    return new_code(engine, name, local_computer(), executable, mpi=name.endswith("_mpi")).store()


def cores(name):
    return 2 if name.endswith("_mpi") else 1
