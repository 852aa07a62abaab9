"""This module has the CalcJobs of TurboRVB: the Jastrow optimisation and VMC."""

import math
from importlib.resources import files
from pathlib import Path
from typing import Any, ClassVar

import jinja2
from aiida.common import CalcInfo
from aiida.common.folders import Folder

from aiida_vmclagrange.analysis.round_plan import SmallestJob
from aiida_vmclagrange.calcjobs import ports
from aiida_vmclagrange.calcjobs.jastrow_origin import require_same_atoms, require_same_periodic_form
from aiida_vmclagrange.calcjobs.script import one_command, with_bookkeeping
from aiida_vmclagrange.data.resources import JobSize, size_of
from aiida_vmclagrange.formats.turborvb import convergence, limits, names, plans
from aiida_vmclagrange.formats.turborvb.cell import measures_pressure
from aiida_vmclagrange.formats.turborvb.keywords import Namelists, fortran_value, read_overrides
from aiida_vmclagrange.formats.turborvb.pseudo import most_overlapping_cores, pseudo_text
from aiida_vmclagrange.formats.turborvb.wavefunction import wavefunction_text
from aiida_vmclagrange.jobs.ending import time_limit
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import Orbitals, System
from aiida_vmclagrange.model.parameters import OptimizeParameters, SampleParameters
from aiida_vmclagrange.model.settings import ScfSettings, Settings
from aiida_vmclagrange.runtime.submission import RefusableCalcJob

# In seconds. Without a limit in its input, TurboRVB stops after a day.
_NO_TIME_LIMIT = 10**9

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("aiida_vmclagrange.calcjobs"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters["fortran"] = fortran_value


def _electrons(system: System, scf: ScfSettings) -> tuple[int, int]:
    """Return the numbers of up and down electrons."""
    total = round(system.charges.sum()) - scf.charge
    return (total + scf.spin) // 2, (total - scf.spin) // 2


def _perl_command(folder: Path, script: str, *arguments: object) -> str:
    """Put one of the package's scripts in the job's folder, and return the line that runs it."""
    (folder / script).write_text((files("aiida_vmclagrange.formats.turborvb") / script).read_text())
    return " ".join(["perl", script, *map(str, arguments)])


class _TurborvbStep(RefusableCalcJob):
    """This base class runs TurboRVB on files that it builds from the ports that all engines share."""

    _section: ClassVar[str]
    define_ports: ClassVar[Any]

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        options = spec.inputs["metadata"]["options"]
        options["parser_name"].default = f"vmclagrange.turborvb.{cls._section}"
        options["input_filename"].default = names.DECK
        options["output_filename"].default = names.LOG
        # Without a default here, the code's `with_mpi` decides.
        spec.input("metadata.options.withmpi", valid_type=bool, required=False, help="Whether MPI is used.")
        cls.define_ports(spec)

    def _given_jastrow(self) -> Jastrow | None:
        return self.inputs.jastrow.get_model() if "jastrow" in self.inputs else None

    def _ranks_and_walkers(self, overrides: Namelists) -> tuple[int, int | None]:
        """Return the MPI ranks, and the walkers if the user has set `nw`, which is removed from `overrides`.

        The walkers are rounded up to a multiple of the ranks, as TurboRVB demands.
        """
        ranks = size_of(self.node).processes
        if (given := overrides["simulation"].pop("nw", None)) is None:
            return ranks, None
        if (walkers := ranks * math.ceil(given / ranks)) != given:
            self.report(
                f"TurboRVB gets {walkers} walkers, since nw = {given} is no multiple of {ranks} ranks."
            )
        return ranks, walkers

    def _write_job(
        self, folder: Path, orbitals: Orbitals, jastrow: Jastrow | None, overrides: Namelists, **values: Any
    ) -> CalcInfo:
        """Write the input files. `values` are the variables that only this step's template has."""
        system = orbitals.system
        limits.check_determinant(system, orbitals.electrons)
        if jastrow:
            limits.check_form(jastrow.form)
            limits.check_jastrow(system)
            require_same_atoms(jastrow, system.symbols, system.cell is not None)
        if system.cell is not None and "jastrow" in self.inputs:
            require_same_periodic_form(self.inputs.jastrow, "turborvb")
        deck = _TEMPLATES.get_template(f"turborvb_{self._section}.j2").render(
            overrides=overrides,
            seed=plans.program_seed(self.inputs.parameters["seed"]),
            time_limit=time_limit(self.options) or _NO_TIME_LIMIT,
            # If the wavefunction has no nodes, TurboRVB's search for the cutoff of its reweighting never
            # settles, and biases the walk.
            has_nodes=max(orbitals.electrons) > 1,
            overlapping_cores=most_overlapping_cores(system),
            **values,
        )
        (folder / names.DECK).write_text(deck)
        (folder / names.WAVEFUNCTION).write_text(wavefunction_text(orbitals, jastrow))
        (folder / names.PSEUDO).write_text(pseudo_text(system))
        return one_command(self.inputs.code, names.LOG, stdin_name=names.DECK)


class TurborvbOptimizeCalculation(_TurborvbStep):
    """This job optimises the Jastrow factor in TurboRVB, by the linear method.

    It stops once `devmax`, the largest ratio of a parameter's energy derivative to its error bar, is no
    larger than noise would make it.
    """

    _section, define_ports = "optimize", staticmethod(ports.define_optimize)

    @classmethod
    def check(cls, system: System, settings: Settings) -> None:
        """Raise `InputError` if TurboRVB cannot optimise this system with these settings."""
        limits.check_determinant(system, _electrons(system, settings.scf))
        if settings.optimize.has_jastrow:
            limits.check_form(settings.optimize.form)
            limits.check_jastrow(system)
        read_overrides(settings.optimize.keywords, optimising=True)

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        path = Path(folder.abspath)
        parameters = OptimizeParameters.from_parameters(self.inputs.parameters.get_dict())
        orbitals = self.inputs.orbitals.get_model()
        overrides = read_overrides(parameters.keywords, optimising=True)
        start = self._given_jastrow() or parameters.cusp_only(orbitals.system.symbols)
        count, division = len(start.free_vector()), self._ranks_and_walkers(overrides)
        samples = plans.iteration_samples(parameters, sum(orbitals.electrons))
        plan = plans.plan_iteration(orbitals, samples, count, *division)
        values = {"plan": plan, "iterations": parameters.max_iterations, "caution": parameters.caution}
        job = self._write_job(path, orbitals, start, overrides, **values)
        threshold = f"{convergence.devmax_threshold(count):.3f}"
        rule = (threshold, convergence.WINDOW, convergence.QUIET, convergence.BLOW_UP)
        watch = _perl_command(path, names.WATCHER, names.LOG, names.STOP, *rule)
        # The watcher ends with the job's shell. It has to see each line of the log as it is printed.
        job.prepend_text = f"export GFORTRAN_UNBUFFERED_PRECONNECTED=y\n{watch} &"
        job.retrieve_temporary_list = [names.RECORDS]
        return with_bookkeeping(job, self.node)


class TurborvbSampleCalculation(_TurborvbStep):
    """This job measures the energy, the forces, the pressure and B by VMC in TurboRVB.

    B is the derivative of the energy with respect to the orbital coefficients.
    """

    _section, define_ports = "sample", staticmethod(ports.define_sample)

    @classmethod
    def check(cls, system: System, settings: Settings) -> None:
        """Raise `InputError` if TurboRVB cannot sample this system with these settings."""
        limits.check_determinant(system, _electrons(system, settings.scf))
        read_overrides(settings.sample.keywords, optimising=False)

    @classmethod
    def smallest_job(cls, size: JobSize, settings: SampleParameters) -> SmallestJob:
        """Return the fewest samples that a job of this size can take, and those of its warm-up."""
        walkers = read_overrides(settings.keywords, optimising=False)["simulation"].get("nw", 1)
        return SmallestJob(*plans.fewest_samples(size.processes * math.ceil(walkers / size.processes)))

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        path = Path(folder.abspath)
        parameters = SampleParameters.from_parameters(self.inputs.parameters.get_dict())
        orbitals = self.inputs.orbitals.get_model()
        overrides = read_overrides(parameters.keywords, optimising=False)
        most = parameters.blocks
        plan = plans.plan_sampling(orbitals, parameters.samples, most, *self._ranks_and_walkers(overrides))
        pressure = measures_pressure(orbitals.system)
        if orbitals.system.cell is not None and not pressure:
            self.logger.warning("No pressure is measured: TurboRVB's is right only in a box along the axes.")
        job = self._write_job(path, orbitals, self._given_jastrow(), overrides, plan=plan, pressure=pressure)
        measured = overrides["simulation"].get("ngen", plan.generations) - plan.warm_up
        rule = (plan.warm_up, measured, plans.SHORTEST_BLOCK, most, plans.RECORD_BYTES)
        follow = _perl_command(path, names.REDUCER, names.RECORDS, names.BLOCKS, names.OVER, *rule)
        job.prepend_text, job.append_text = f"{follow} &\nREDUCER=$!", f"touch {names.OVER}\nwait $REDUCER"
        job.retrieve_list = [names.LOG, names.LAYOUT]
        job.retrieve_temporary_list = [names.BLOCKS]
        return with_bookkeeping(job, self.node)
