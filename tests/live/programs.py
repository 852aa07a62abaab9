"""Where the real programs are."""

import os

import pytest

from aiida_vmclagrange.calcjobs.engines import ENGINES
from aiida_vmclagrange.workflows.codes import find_code, local_computer, new_code


def program(variable):
    return os.environ.get(variable) or pytest.skip(f"{variable} is not set")


def code(name):
    engine = ENGINES[name]
    if name in ("pyscf", "builtin"):
        return find_code(name, engine.role)
    return new_code(engine, name, local_computer(), program(f"VMCLAGRANGE_{name.upper()}")).store()
