"""This module declares every setting of a run, with its type, its range, its default and its meaning.

The classes are plain frozen dataclasses, which check nothing when they are made. What a user writes is
checked against their annotations in `workflows.inputs.overrides`. The docstring under each field is that
setting's entry in the reference.
"""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from typing import Annotated, Any, Self

from pydantic import ConfigDict, Field

from aiida_vmclagrange.model.jastrow import FORMS, SIZES, TWO_BODY_FORMS, Jastrow
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.model.setting_types import (
    AUTO,
    NUMBER,
    SECTION,
    CodeName,
    Count,
    Cp2kKeywords,
    Cutoff,
    Options,
    Positive,
    SwitchOrAuto,
    Text,
    TurborvbKeywords,
    measured_in,
    one_of,
)

FUNCTIONALS = ("lda", "pbe", "pbe0", "b3lyp", "hf")
# The sampler moves its walkers in groups of this size.
_LANES = 16
# With `auto`, a molecule's factor of the form `dtn` has four-body terms up to this many functions chi. The
# parameters of those terms grow as the square of that number.
_MOST_ATOMIC_FUNCTIONS = 60


class Section:
    """A direct subclass of `Section` has only fields that a user can set. Its own subclasses add others."""

    __pydantic_config__ = ConfigDict(extra="forbid", use_attribute_docstrings=True)


def user_fields(section: Any) -> list[str]:
    """Return the names of the fields that a user can set in `Settings` or in one of its sections."""
    return [own.name for kind in type(section).__mro__ if Section in kind.__bases__ for own in fields(kind)]


def as_json(section: Section) -> Json:
    """Return `Settings`, or one of its sections, as the nested dictionary that a settings file would give."""
    values = {name: getattr(section, name) for name in user_fields(section)}
    return {name: as_json(own) if isinstance(own, Section) else deepcopy(own) for name, own in values.items()}


@dataclass(frozen=True)
class ScfSettings(Section):
    """These settings control the self-consistent field (SCF) calculation, which gives the orbitals."""

    xc: Annotated[str, one_of("functional", FUNCTIONALS)] = "lda"
    """The exchange-correlation functional of the orbitals. `lda` is Slater exchange with PZ81 correlation,
    and `b3lyp` has the RPA form of VWN."""
    charge: Annotated[int, NUMBER] = 0
    """The total charge, in elementary charges. It may have either sign."""
    spin: Annotated[int, Field(ge=0), NUMBER] = 0
    """The number of up electrons minus that of down electrons. An open shell gets unrestricted orbitals."""
    tolerance: Positive = 1e-7
    """The convergence threshold of the SCF. PySCF applies it to the norm of the orbital gradient, and CP2K
    takes it as `EPS_SCF`."""
    max_iterations: Count = 100
    """The largest number of SCF iterations in one job. PySCF may take as many again for each instability
    that it follows."""
    rescue: Annotated[int, Field(ge=0, le=2), NUMBER] = 0
    """With 1 or 2, the SCF starts with the slower but sturdier solver of its first or second retry."""
    grid_level: Annotated[int, Field(ge=3, le=9), NUMBER] = 5
    """The level of PySCF's integration grid, where a higher one is finer. For a crystal it sets the number of
    plane waves. CP2K does not use it."""
    cutoff: Cutoff = 300
    """The plane-wave cutoff of the density, in Ry. Only CP2K uses it."""
    padding: Annotated[Positive, measured_in("bohr")] = 7.0
    """The width of the vacuum on each side of a molecule, in bohr. Only CP2K uses it."""
    separable_ecp: bool = True
    """Whether a crystal's ECP is expanded in separable projectors, which is faster. Only CP2K uses it."""
    keywords: Cp2kKeywords = field(default_factory=dict)
    """Further keywords for CP2K's input, nested as its sections are. They are meant for experts."""
    options: Options = field(default_factory=dict)
    """AiiDA's `metadata.options` for the SCF jobs, such as their queue, resources and walltime."""


@dataclass(frozen=True)
class OptimizeSettings(Section):
    """These settings choose the form of the Jastrow factor, and control its optimisation."""

    size: Annotated[str, one_of("Jastrow size", ("none", *SIZES))] = "small"
    """The size of the Jastrow factor's basis. With `none` the bare determinant is sampled."""
    form: Annotated[str, one_of("Jastrow form", (AUTO, *FORMS))] = AUTO
    """The form of the Jastrow factor. The atoms of an element share the terms of `dtn`, and `paper` is the
    form of the paper. `auto` is the form of a factor that you give, else `paper` with TurboRVB or with
    `two_body`, and else `dtn`."""
    two_body: Annotated[str, one_of("two-body form", TWO_BODY_FORMS)] = "pade"
    """The two-body term of the form `paper`, which gives the electron-electron cusp. `dtn` has its own."""
    four_body: SwitchOrAuto = AUTO
    """Whether the Jastrow factor has four-body terms, which couple its functions on different atoms. With
    `auto` it has them if a factor that you give does. Otherwise the form `paper` always has them, and `dtn`
    only in a small molecule."""
    orbitals: bool = False
    """Whether the orbitals are optimised in VMC along with the Jastrow factor."""
    samples: Count = 16000
    """The number of samples in a full iteration, unless `force_error` sets it. At least 2 are taken for each
    parameter."""
    fixed_samples: bool = False
    """Whether the optimisation keeps to `samples`, whatever `force_error` is. Giving `samples` switches this
    on."""
    max_iterations: Count = 200
    """The largest number of iterations in one job."""
    caution: Annotated[int, Field(ge=0, le=2), NUMBER] = 0
    """With 1 or 2, the optimisation starts with the smaller steps of its first or second retry."""
    keywords: TurborvbKeywords = field(default_factory=dict)
    """Further keywords for TurboRVB's input, under the names of its namelists. They are meant for experts."""
    options: Options = field(default_factory=dict)
    """AiiDA's `metadata.options` for the optimisation jobs."""

    @property
    def has_jastrow(self) -> bool:
        """Whether the wavefunction has a Jastrow factor."""
        return self.size != "none"

    def sampling_target(self, force_error: float | None) -> float | None:
        """Return the run's `force_error` if it sets the number of samples, and None if that is fixed."""
        return None if self.fixed_samples else force_error

    @property
    def undecided(self) -> tuple[str, ...]:
        """The names of the settings that are `auto`."""
        return tuple(name for name in ("form", "four_body") if getattr(self, name) == AUTO)

    def resolved(self, symbols: Sequence[str], is_periodic: bool, needs_paper: bool = False) -> Self:
        """Return a copy with a choice in place of each `auto`, for a crystal or a molecule of these atoms.

        `needs_paper` says that something else in the run works only with the form `paper`.
        """
        form = self.form if self.form != AUTO else "paper" if needs_paper else "dtn"
        if self.four_body != AUTO:
            return replace(self, form=form)
        four_body = form == "paper" or (not is_periodic and self._is_small(tuple(symbols)))
        return replace(self, form=form, four_body=four_body)

    def _is_small(self, symbols: tuple[str, ...]) -> bool:
        if not (self.has_jastrow and symbols):
            return True
        atoms, _ = Jastrow.initial_dtn(symbols, self.size, four_body=False).per_function()
        return len(atoms) <= _MOST_ATOMIC_FUNCTIONS

    def cusp_only(self, symbols: tuple[str, ...]) -> Jastrow:
        """Return the Jastrow factor for these atoms that an optimisation starts from if it is given none.

        The settings must be `resolved`.
        """
        assert isinstance(self.four_body, bool) and self.form in FORMS, "`auto` has not been resolved."
        if self.form == "dtn":
            return Jastrow.initial_dtn(symbols, self.size, self.four_body)
        return Jastrow.initial(symbols, self.size, self.two_body, self.four_body)


def jastrow_form(jastrow: Jastrow) -> Json:
    """Return the fields of `OptimizeSettings` that describe the form of this Jastrow factor."""
    shared = {"form": jastrow.form, "size": jastrow.size, "four_body": jastrow.four_body}
    return shared | ({"two_body": jastrow.two_body_form} if jastrow.form == "paper" else {})


@dataclass(frozen=True)
class SampleSettings(Section):
    """These settings control the VMC sampling of the energy, the forces and the orbital gradient B."""

    samples: Count = 60000
    """The number of samples in the pilot job, whose error bars and cost are used to plan further rounds."""
    blocks: Annotated[int, Field(ge=16), NUMBER] = 128
    """The number of blocks into which a round's samples are divided for the error bars."""
    keywords: TurborvbKeywords = field(default_factory=dict)
    """Further keywords for TurboRVB's input, under the names of its namelists. They are meant for experts."""
    options: Options = field(default_factory=dict)
    """AiiDA's `metadata.options` for the sampling jobs."""


@dataclass(frozen=True)
class DmcSettings(Section):
    """These settings control diffusion Monte Carlo (DMC), which runs only if `method` is `dmc`."""

    time_step: Annotated[float, Field(ge=1e-4, le=0.5, allow_inf_nan=False), NUMBER] = 0.04
    """The step in imaginary time, in 1/hartree."""
    equilibration: Positive = 4.0
    """The imaginary time, in 1/hartree, for which a population is propagated before it is measured."""
    horizon: Positive = 3.0
    """The imaginary time, in 1/hartree, over which the VD estimator walks forward, and over which the bias of
    population control is undone."""
    population: Count | None = None
    """The number of walkers on each core, which is rounded up to a multiple of 16. By default it is 256, or 4
    for each electron if that is more."""
    extrapolate: bool = False
    """Whether DMC also runs at twice the time step, and extrapolates linearly to a time step of zero."""
    localization: Annotated[str, one_of("localisation", ("t-moves", "dla"))] = "t-moves"
    """The treatment of the nonlocal ECP. `dla` is the determinant localisation approximation, which localises
    it on the determinant alone."""
    estimator: Annotated[str, one_of("estimator", ("vd", "reynolds"))] = "vd"
    """The estimator of the energy's derivatives. `vd` is the variational drift-diffusion estimator, and
    `reynolds` is Reynolds' mixed estimator."""
    samples: Count = 1_000_000
    """The number of time steps in the pilot job, summed over all walkers."""
    blocks: Annotated[int, Field(ge=16), NUMBER] = 128
    """The number of blocks into which a round's samples are divided for the error bars."""
    options: Options = field(default_factory=dict)
    """AiiDA's `metadata.options` for the DMC jobs, as far as they differ from `sample.options`."""

    def walkers_for(self, electrons: int) -> int:
        """Return the number of walkers on each core for a system with this number of electrons."""
        return _LANES * math.ceil((self.population or max(256, 4 * electrons)) / _LANES)


@dataclass(frozen=True)
class ResponseSettings(Section):
    """These settings control the Z-vector solve, which turns the orbital gradient B into the correction."""

    tolerance: Positive = 1e-4
    """The convergence threshold of the Z-vector solve, as the residual's norm relative to that of B."""
    max_iterations: Count = 50
    """The largest number of iterations of the linear solver."""
    every_block: bool = False
    """Whether every block gets a tight solve. Otherwise a large system takes its error bars from cheaper,
    coarse solves."""
    keywords: Cp2kKeywords = field(default_factory=dict)
    """Further keywords for CP2K's input, nested as its sections are. They are meant for experts."""
    options: Options = field(default_factory=dict)
    """AiiDA's `metadata.options` for the response jobs."""


StepSettings = ScfSettings | OptimizeSettings | SampleSettings | DmcSettings | ResponseSettings


@dataclass(frozen=True)
class UserSettings(Section):
    """`UserSettings` holds all that a settings file can set: the whole run's settings, and each step's."""

    method: Annotated[str, one_of("method", ("vmc", "dmc"))] = "vmc"
    """The QMC method. With `dmc`, fixed-node diffusion Monte Carlo follows the variational Monte Carlo."""
    basis: Text = "cc-pvdz"
    """The basis set of the orbitals. It is one of ccECP's `cc-pvdz` to `cc-pv6z` or their `aug-` forms, a
    MOLOPT set such as `dzvp-molopt-sr-gth`, `crystal-dz`, or a file. A crystal has a default of its own."""
    ecp: Text = "ccecp"
    """The effective core potentials (ECPs), which are either `ccecp` or a file."""
    force_error: Annotated[Positive, measured_in("hartree/bohr")] | None = 3e-3
    """The target for the largest error bar of any force component, in hartree/bohr."""
    energy_error: Annotated[Positive, measured_in("hartree")] | None = None
    """The target for the energy's error bar, in hartree. If both targets are `null`, only the pilot runs."""
    scf_code: CodeName = "pyscf"
    """The AiiDA code that runs the SCF and the response."""
    vmc_code: CodeName = "builtin"
    """The AiiDA code that runs the optimisation and the sampling."""
    cores: Count | None = None
    """The number of cores for each job. By default a job gets all those of one machine."""
    max_core_hours: Annotated[Positive, measured_in("h")] | None = None
    """The budget for all jobs of a run, in core-hours. By default there is none."""
    max_rounds: Count = 12
    """The largest number of rounds of sampling, including the pilot."""
    max_parallel_jobs: Count | None = None
    """The largest number of sampling jobs in one round. By default it is 16 in a queue, and otherwise 1."""
    job_hours: Annotated[Positive, measured_in("h")] = 1.0
    """The time that one sampling job should take, in hours."""
    scf: Annotated[ScfSettings, SECTION] = field(default_factory=ScfSettings)
    optimize: Annotated[OptimizeSettings, SECTION] = field(default_factory=OptimizeSettings)
    sample: Annotated[SampleSettings, SECTION] = field(default_factory=SampleSettings)
    dmc: Annotated[DmcSettings, SECTION] = field(default_factory=DmcSettings)
    response: Annotated[ResponseSettings, SECTION] = field(default_factory=ResponseSettings)


@dataclass(frozen=True)
class Settings(UserSettings):
    """`Settings` holds the settings of one run, and where they came from.

    Attributes:
        protocol: The name of the protocol that the settings started from, if there was one.
        given: The dotted names of the settings that the user has given. Neither a structure file's header nor
            a stored Jastrow factor may change these.
    """

    protocol: str | None = None
    given: frozenset[str] = field(default=frozenset(), compare=False, repr=False)

    def of_step(self, step: str) -> StepSettings:
        """Return the section of a step, which is "scf", "optimize", "sample", "dmc" or "response"."""
        return getattr(self, step)

    def with_step(self, step: str, **changes: Any) -> Self:
        """Return a copy in which these fields of the step's section are changed. They are not checked."""
        section: Json = {step: replace(self.of_step(step), **changes)}
        return replace(self, **section)

    def runs_step(self, step: str) -> bool:
        """Say whether a run with these settings has the step. Only "optimize" and "dmc" can be absent."""
        return {"optimize": self.optimize.has_jastrow, "dmc": self.method == "dmc"}.get(step, True)

    @property
    def optimization_target(self) -> float | None:
        """The error bar that sets the optimisation's samples, or None if the forces have no target.

        It is the smaller of the two targets, since an imperfect Jastrow factor also raises the energy.
        """
        return self.force_error and min(self.force_error, self.energy_error or math.inf)

    def error_ratio(self, force_error: float, energy_error: float) -> float:
        """Return the larger ratio of an error bar to its target, or 0 if there is no target.

        The error bars are in hartree/bohr and hartree. Both targets are met if the ratio is at most 1.
        """
        pairs = (force_error, self.force_error), (energy_error, self.energy_error)
        return max((float(error) / target for error, target in pairs if target is not None), default=0)
