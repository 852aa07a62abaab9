"""This module declares the ports and exit codes of each step, which are the same in every engine."""

from typing import Any

from aiida import orm

from aiida_vmclagrange.data.basis import BasisData, EcpData
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.records import (
    BlocksData,
    CorrectionsData,
    HessianData,
    JastrowData,
    ReferenceData,
)
from aiida_vmclagrange.errors import FAILURES


def define_common(spec: Any) -> None:
    """Add what every step has to a process's `spec`: its parameters, its cost and the exit codes."""
    spec.input("parameters", valid_type=orm.Dict, help="The settings of this step.")
    spec.output("core_seconds", valid_type=orm.Float, required=False, help="Cores times elapsed seconds.")
    for kind in FAILURES.values():
        spec.exit_code(kind.status, kind.label, message=kind.summary + ": {reason}.", invalidates_cache=True)


def define_system(spec: Any) -> None:
    """Add the inputs for the structure, the basis and the effective core potentials."""
    spec.input("structure", valid_type=orm.StructureData, help="A molecule, or a crystal at the Gamma point.")
    spec.input("basis", valid_type=BasisData, help="The orbital basis of each element.")
    spec.input("ecp", valid_type=EcpData, help="The effective core potential of each element.")


def define_scf(spec: Any) -> None:
    """Add the ports of an SCF."""
    define_common(spec)
    define_system(spec)
    spec.output("orbitals", valid_type=OrbitalsData, help="The converged orbitals of the SCF.")


def define_hessian(spec: Any) -> None:
    """Add the ports of a DFT Hessian."""
    define_common(spec)
    define_system(spec)
    spec.output("hessian", valid_type=HessianData, help="The gradient and the Hessian of the DFT energy.")


def define_reference(spec: Any) -> None:
    """Add the ports of a job that runs reference methods."""
    define_common(spec)
    define_system(spec)
    spec.output_namespace("references", valid_type=ReferenceData, dynamic=True, help="Each method's result.")


def define_optimize(spec: Any) -> None:
    """Add the ports of an optimisation of the Jastrow factor."""
    define_common(spec)
    spec.input("orbitals", valid_type=OrbitalsData, help="The orbitals of the Slater determinant.")
    spec.input("jastrow", valid_type=JastrowData, required=False, help="The starting Jastrow factor.")
    spec.output("jastrow", valid_type=JastrowData, help="The converged Jastrow factor.")
    spec.output("checkpoint", valid_type=JastrowData, required=False, help="Where an unfinished job stopped.")


def define_sample(spec: Any) -> None:
    """Add the ports of a sampling by VMC or DMC."""
    define_common(spec)
    spec.input("orbitals", valid_type=OrbitalsData, help="The orbitals of the Slater determinant.")
    spec.input("jastrow", valid_type=JastrowData, required=False, help="The Jastrow factor, if any.")
    spec.output("blocks", valid_type=BlocksData, help="Each block's sums for the energy and its derivatives.")
    spec.output("checkpoint", valid_type=BlocksData, required=False, help="An interrupted job's blocks.")


def define_neighbours(spec: Any) -> None:
    """Add the inputs for correlated sampling of nearby geometries."""
    spec.input_namespace(
        "neighbours",
        valid_type=OrbitalsData,
        dynamic=True,
        required=False,
        populate_defaults=False,
        help="Orbitals at nearby geometries, whose energies the built-in sampler measures on its samples.",
    )


def define_response(spec: Any) -> None:
    """Add the ports of a Z-vector response."""
    define_common(spec)
    define_system(spec)
    spec.input("scf_parameters", valid_type=orm.Dict, help="The parameters with which the SCF converged.")
    spec.input("orbitals", valid_type=OrbitalsData, help="The orbitals that were sampled.")
    spec.input("blocks", valid_type=BlocksData, help="The samples. Each block's B is one right-hand side.")
    spec.output(
        "corrections", valid_type=CorrectionsData, help="Each block's correction to forces and stress."
    )
