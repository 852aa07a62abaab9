"""This module lists the engines, and tells which of them an AiiDA code or a stored job belongs to."""

from importlib.util import find_spec
from typing import Any, Literal, NamedTuple

from aiida import orm
from aiida.plugins import CalculationFactory

from aiida_vmclagrange.errors import InputError

Role = Literal["scf", "vmc"]
STEPS: dict[Role, tuple[str, str]] = {"scf": ("scf", "response"), "vmc": ("optimize", "sample")}
ROLES: dict[str, Role] = {step: role for role, steps in STEPS.items() for step in steps}
ROLES["dmc"] = "vmc"  # not in STEPS, since only the built-in sampler has it and only some runs use it
# From Python 3.13 on, aiida-cp2k is not installed with this package. pyproject.toml says why.
NO_AIIDA_CP2K = (
    "CP2K needs the package aiida-cp2k. Install it with `pip install --no-deps aiida-cp2k==2.1.1`."
)


class Engine(NamedTuple):
    """An `Engine` is a program, with one CalcJob for each step that it can run.

    Attributes:
        name: The middle part of its CalcJobs' entry points, `vmclagrange.<name>.<step>`.
        role: `scf` if it runs the SCF and the response, or `vmc` if it optimises and samples.
        threaded: Whether a job without MPI gets more than one core by default.
    """

    name: str
    role: Role
    threaded: bool

    @property
    def plugin(self) -> str:
        """The `default_calc_job_plugin` that marks a code as this engine."""
        return f"vmclagrange.{self.name}.{STEPS[self.role][0]}"

    def check_installed(self) -> None:
        """Raise `InputError` if the engine's CalcJobs need a Python package that is missing."""
        if self.name == "cp2k" and find_spec("aiida_cp2k") is None:
            raise InputError(NO_AIIDA_CP2K)

    def calculation(self, step: str) -> Any:
        """Return the CalcJob class with which this engine runs a step, such as `scf` or `sample`."""
        self.check_installed()
        return CalculationFactory(f"vmclagrange.{self.name}.{step}")


# PySCF's threads add in a varying order, which changes the last bit of the orbitals. A random walk amplifies
# that, so with threads the same seed would not give the same numbers.
PYSCF = Engine("pyscf", "scf", threaded=False)
BUILTIN = Engine("builtin", "vmc", threaded=True)
CP2K = Engine("cp2k", "scf", threaded=True)
TURBORVB = Engine("turborvb", "vmc", threaded=False)
ENGINES = {engine.name: engine for engine in (PYSCF, BUILTIN, CP2K, TURBORVB)}
EMBEDDED: dict[Role, Engine] = {"scf": PYSCF, "vmc": BUILTIN}


def engine_name(entry_point: str) -> str:
    """Return the engine that a code's plugin or a job's process type names.

    Both `vmclagrange.cp2k.scf` and `aiida.calculations:vmclagrange.cp2k.scf` give `cp2k`. Any other entry
    point is returned without its group, so that a code which was set up for aiida-cp2k counts as CP2K too.
    """
    name = entry_point.rpartition(":")[2]
    return name.split(".")[1] if name.startswith("vmclagrange.") else name


def engine_behind(node: orm.Data) -> Engine | None:
    """Return the engine whose job created a node, or None if no job of this package did."""
    return ENGINES.get(engine_name(str(node.creator and node.creator.process_type)))


def engine_of(code: orm.AbstractCode, role: Role) -> Engine:
    """Return the engine that a code runs. Raise `InputError` if the code cannot serve in this role."""
    plugin = code.default_calc_job_plugin or ""
    name = engine_name(plugin)
    if name not in ENGINES or ENGINES[name].role != role:
        wanted = " or ".join(engine.plugin for engine in ENGINES.values() if engine.role == role)
        raise InputError(
            f"The code {code.full_label} is no {role.upper()} code: its plugin is '{plugin}', not {wanted}."
        )
    return ENGINES[name]
