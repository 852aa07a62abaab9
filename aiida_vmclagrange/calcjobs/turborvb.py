"""The Jastrow optimisation and the sampling in TurboRVB."""

import math
from importlib.resources import files
from pathlib import Path
from typing import Any, ClassVar

import jinja2
from aiida.common import CalcInfo, CodeInfo
from aiida.common.folders import Folder

from aiida_vmclagrange.analysis.round_plan import SmallestJob
from aiida_vmclagrange.calcjobs import ports
from aiida_vmclagrange.calcjobs.jastrow_origin import require_same_periodic_form
from aiida_vmclagrange.calcjobs.script import with_bookkeeping
from aiida_vmclagrange.data.resources import JobSize, size_of
from aiida_vmclagrange.errors import InputError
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

# Left to itself TurboRVB stops after a day.
_NO_TIME_LIMIT = 10**9

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("aiida_vmclagrange.calcjobs"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters["fortran"] = fortran_value


def _electrons(system: System, scf: ScfSettings) -> tuple[int, int]:
    total = round(system.charges.sum()) - scf.charge
    return (total + scf.spin) // 2, (total - scf.spin) // 2


def _perl_command(folder: Path, script: str, *arguments: object) -> str:
    """Put one of the package's scripts in the job's folder, and return the line that runs it."""
    (folder / script).write_text((files("aiida_vmclagrange.formats.turborvb") / script).read_text())
    return " ".join(["perl", script, *map(str, arguments)])


class _TurborvbStep(RefusableCalcJob):
    """One run of TurboRVB on files that are built from the engine-neutral inputs."""

    _section: ClassVar[str]

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        options = spec.inputs["metadata"]["options"]
        options["parser_name"].default = f"vmclagrange.turborvb.{cls._section}"
        options["input_filename"].default = names.DECK
        options["output_filename"].default = names.LOG
        # Without a default here, the code's `with_mpi` decides.
        spec.input("metadata.options.withmpi", valid_type=bool, required=False, help="Run through MPI.")

    def _given_jastrow(self) -> Jastrow | None:
        return self.inputs.jastrow.get_model() if "jastrow" in self.inputs else None

    def _ranks_and_walkers(self, overrides: Namelists) -> tuple[int, int | None]:
        """The user's walkers, if any, are raised to the same number on each rank, as TurboRVB demands."""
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
        system = orbitals.system
        limits.check_determinant(system, orbitals.electrons)
        if jastrow:
            limits.check_jastrow(system)
            if jastrow.symbols != system.symbols:
                raise InputError("The Jastrow factor belongs to other atoms than the orbitals.")
        if system.cell is not None and "jastrow" in self.inputs:
            require_same_periodic_form(self.inputs.jastrow, "turborvb")
        deck = _TEMPLATES.get_template(f"turborvb_{self._section}.j2").render(
            overrides=overrides,
            seed=plans.program_seed(self.inputs.parameters["seed"]),
            time_limit=time_limit(self.options) or _NO_TIME_LIMIT,
            # Without nodes the search for the reweighting's cutoff swings for ever, and biases the walk.
            has_nodes=max(orbitals.electrons) > 1,
            overlapping_cores=most_overlapping_cores(system),
            **values,
        )
        (folder / names.DECK).write_text(deck)
        (folder / names.WAVEFUNCTION).write_text(wavefunction_text(orbitals, jastrow))
        (folder / names.PSEUDO).write_text(pseudo_text(system))
        run = CodeInfo()
        run.code_uuid = self.inputs.code.uuid
        run.stdin_name, run.stdout_name, run.join_files = names.DECK, names.LOG, True
        job = CalcInfo()
        job.codes_info = [run]
        job.retrieve_list = [names.LOG]
        return job


class TurborvbOptimizeCalculation(_TurborvbStep):
    """Minimises the energy by the Jastrow factor's parameters, until devmax is that of noise."""

    _section = "optimize"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        ports.define_optimize(spec)

    @classmethod
    def check(cls, system: System, settings: Settings) -> None:
        """Raise `InputError` for whatever cannot run."""
        limits.check_determinant(system, _electrons(system, settings.scf))
        if settings.optimize.has_jastrow:
            limits.check_jastrow(system)
        read_overrides(settings.optimize.keywords, optimising=True)

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        path = Path(folder.abspath)
        parameters = OptimizeParameters.from_parameters(self.inputs.parameters.get_dict())
        orbitals = self.inputs.orbitals.get_model()
        overrides = read_overrides(parameters.keywords, optimising=True)
        start = self._given_jastrow() or parameters.cusp_only(orbitals.system.symbols)
        count, division = len(start.free_vector()), self._ranks_and_walkers(overrides)
        job = self._write_job(
            path,
            orbitals,
            start,
            overrides,
            plan=plans.plan_iteration(
                orbitals, plans.iteration_samples(parameters, sum(orbitals.electrons)), count, *division
            ),
            iterations=parameters.max_iterations,
            caution=parameters.caution,
        )
        threshold = f"{convergence.devmax_threshold(count):.3f}"
        rule = (threshold, convergence.WINDOW, convergence.QUIET, convergence.BLOW_UP)
        watch = _perl_command(path, names.WATCHER, names.LOG, names.STOP, *rule)
        # The watcher ends with the job's shell. It has to see each line of the log as it is printed.
        job.prepend_text = f"export GFORTRAN_UNBUFFERED_PRECONNECTED=y\n{watch} &"
        job.retrieve_temporary_list = [names.RECORDS]
        return with_bookkeeping(job, self.node)


class TurborvbSampleCalculation(_TurborvbStep):
    """Measures the energy, the forces, the pressure and B on the same samples."""

    _section = "sample"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        ports.define_sample(spec)

    @classmethod
    def check(cls, system: System, settings: Settings) -> None:
        """Raise `InputError` for whatever cannot run."""
        limits.check_determinant(system, _electrons(system, settings.scf))
        read_overrides(settings.sample.keywords, optimising=False)

    @classmethod
    def smallest_job(cls, size: JobSize, settings: SampleParameters) -> SmallestJob:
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
