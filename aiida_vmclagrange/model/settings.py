"""Every setting of a run: its type, its default, the values that it may take, and what it means."""

# ruff: noqa: RUF009  (`_setting` returns a `field`)

import math
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import Field, dataclass, field, fields, is_dataclass, replace
from typing import Any, NamedTuple, Self

from aiida_vmclagrange.model.jastrow import SIZES, TWO_BODY_FORMS, Jastrow
from aiida_vmclagrange.model.record import Json

FUNCTIONALS = ("lda", "pbe", "pbe0", "b3lyp", "hf")
_LANES = 16


class Rule(NamedTuple):
    """A number without `limits` has to be positive. `noun` names the `choices` in a refusal."""

    meaning: str
    unit: str | None = None
    limits: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    noun: str = ""


def _setting(default: Any, meaning: str, **rule: Any) -> Any:
    return field(default_factory=lambda: deepcopy(default), metadata={"rule": Rule(meaning, **rule)})


def _keywords(program: str) -> Any:
    return _setting({}, f"Keywords of {program}, for experts.")


def _options() -> Any:
    return _setting({}, "AiiDA's `metadata.options` of the step's jobs.")


def user_fields(section: Any) -> dict[str, Field]:
    """What a user can set in `Settings` or one of its sections, by name."""
    return {entry.name: entry for entry in fields(section) if "rule" in entry.metadata}


def as_json(section: Any) -> Json:
    """`Settings` or one of its sections, as a settings file would give it."""
    values = {name: getattr(section, name) for name in user_fields(section)}
    return {
        name: as_json(value) if is_dataclass(value) else deepcopy(value) for name, value in values.items()
    }


@dataclass(frozen=True)
class ScfSettings:
    xc: str = _setting(
        "lda",
        "The functional of the orbitals. `lda` is Slater and PZ81; `b3lyp` has VWN-RPA.",
        choices=FUNCTIONALS,
        noun="functional",
    )
    charge: int = _setting(0, "The total charge.", limits=(-math.inf, math.inf))
    spin: int = _setting(0, "Up minus down electrons. Open shells are unrestricted.", limits=(0, math.inf))
    tolerance: float = _setting(1e-7, "Of the orbital gradient (PySCF), or `EPS_SCF` (CP2K).")
    max_iterations: int = _setting(
        100, "SCF iterations in one job. PySCF has as many again for each instability."
    )
    rescue: int = _setting(0, "Start with the sturdier solver of the first or second retry.", limits=(0, 2))
    grid_level: int = _setting(5, "PySCF's integration grid, or a crystal's plane waves.", limits=(3, 9))
    cutoff: float = _setting(300, "CP2K: the plane waves of the density.", unit="Ry")
    padding: float = _setting(7.0, "CP2K: the vacuum on each side of a molecule.", unit="bohr")
    separable_ecp: bool = _setting(True, "CP2K: in a crystal, expand the ECP in projectors, which is faster.")
    keywords: Mapping[str, Any] = _keywords("CP2K")
    options: Mapping[str, Any] = _options()


@dataclass(frozen=True)
class OptimizeSettings:
    size: str = _setting(
        "small", "The basis of the Jastrow factor.", choices=("none", *SIZES), noun="Jastrow size"
    )
    two_body: str = _setting(
        "pade", "The form of its two-body term.", choices=TWO_BODY_FORMS, noun="two-body form"
    )
    four_body: bool = _setting(True, "Couple Jastrow functions on different atoms.")
    orbitals: bool = _setting(False, "Optimise the orbitals too.")
    samples: int = _setting(
        16000,
        "Samples in a full iteration, where `force_error` does not set them; at least 2 for each parameter.",
    )
    fixed_samples: bool = _setting(
        False, "Keep to `samples`, whatever `force_error` is. It is switched on by giving `samples`."
    )
    max_iterations: int = _setting(200, "Iterations in one job.")
    caution: int = _setting(0, "Start with the smaller steps of the first or second retry.", limits=(0, 2))
    keywords: Mapping[str, Any] = _keywords("TurboRVB")
    options: Mapping[str, Any] = _options()

    @property
    def has_jastrow(self) -> bool:
        return self.size != "none"

    def aim(self, force_error: float | None) -> float | None:
        """What `force_error` becomes for this target."""
        return None if self.fixed_samples else force_error

    def cusp_only(self, symbols: tuple[str, ...]) -> Jastrow:
        """Where the optimisation starts if it is given no Jastrow factor."""
        return Jastrow.initial(symbols, self.size, self.two_body, self.four_body)


def jastrow_form(jastrow: Jastrow) -> Json:
    """The `OptimizeSettings` that a factor was made with."""
    return {"size": jastrow.size, "two_body": jastrow.two_body_form, "four_body": jastrow.four_body}


@dataclass(frozen=True)
class SampleSettings:
    samples: int = _setting(60000, "Samples of the pilot job.")
    blocks: int = _setting(128, "Blocks in a round of sampling.", limits=(16, math.inf))
    keywords: Mapping[str, Any] = _keywords("TurboRVB")
    options: Mapping[str, Any] = _options()


@dataclass(frozen=True)
class DmcSettings:
    time_step: float = _setting(
        0.04, "In imaginary time, as are the next two: in 1/hartree.", limits=(1e-4, 0.5)
    )
    equilibration: float = _setting(
        4.0, "How long a population walks before its energy is watched for a drift."
    )
    horizon: float = _setting(3.0, "How far the VD estimator and the undoing of population control reach.")
    population: int | None = _setting(
        None,
        "Walkers on each core, rounded up to 16; by default 256, or 4 for each electron if that is more.",
    )
    extrapolate: bool = _setting(False, "Walk at twice the time step too, and extrapolate linearly to zero.")
    localization: str = _setting(
        "t-moves",
        "Of the nonlocal ECP: `dla` is on the determinant alone.",
        choices=("t-moves", "dla"),
        noun="localisation",
    )
    estimator: str = _setting(
        "vd",
        "Of the derivatives: `vd` is variational drift-diffusion.",
        choices=("vd", "reynolds"),
        noun="estimator",
    )
    samples: int = _setting(1_000_000, "Steps of all walkers in the pilot job.")
    blocks: int = _setting(128, "Blocks in a round of sampling.", limits=(16, math.inf))
    options: Mapping[str, Any] = _setting({}, "What the jobs of DMC change of `sample.options`.")

    def walkers_for(self, electrons: int) -> int:
        return _LANES * math.ceil((self.population or max(256, 4 * electrons)) / _LANES)


@dataclass(frozen=True)
class ResponseSettings:
    tolerance: float = _setting(1e-4, "Of the residual, relative to B.")
    max_iterations: int = _setting(50, "Iterations of the linear solver.")
    every_block: bool = _setting(False, "Take the error bars from tight solves too, not from coarse ones.")
    keywords: Mapping[str, Any] = _keywords("CP2K")
    options: Mapping[str, Any] = _options()


StepSettings = ScfSettings | OptimizeSettings | SampleSettings | DmcSettings | ResponseSettings


@dataclass(frozen=True)
class Settings:
    """The defaults hold unless a protocol or the user changes them."""

    method: str = _setting(
        "vmc",
        "With `dmc`, fixed-node diffusion Monte Carlo follows the VMC.",
        choices=("vmc", "dmc"),
        noun="method",
    )
    basis: str = _setting(
        "cc-pvdz",
        "ccECP's `cc-pvdz` to `cc-pv6z` and their `aug-` forms; a MOLOPT set such as `dzvp-molopt-sr-gth`; "
        "`crystal-dz`; or a file. A crystal has a default of its own.",
    )
    ecp: str = _setting("ccecp", "`ccecp`, or a file of core potentials.")
    force_error: float | None = _setting(
        3e-3, "Target for the largest error bar of a force component.", unit="hartree/bohr"
    )
    energy_error: float | None = _setting(
        None,
        "Target for the energy's error bar. With both targets `null`, only the pilot runs.",
        unit="hartree",
    )
    scf_code: str = _setting("pyscf", "The AiiDA code for the SCF and the response.")
    vmc_code: str = _setting("builtin", "The AiiDA code for the optimisation and the sampling.")
    cores: int | None = _setting(None, "Cores for each job; by default those of one machine.")
    max_core_hours: float | None = _setting(None, "The budget for all jobs of a run.", unit="h")
    max_rounds: int = _setting(12, "Rounds of sampling to try, the pilot included.")
    max_parallel_jobs: int | None = _setting(
        None, "Sampling jobs in a round; by default 16 in a queue, else 1."
    )
    job_hours: float = _setting(1.0, "How long a sampling job should take.", unit="h")
    scf: ScfSettings = _setting(ScfSettings(), "The self-consistent field.")
    optimize: OptimizeSettings = _setting(OptimizeSettings(), "The optimisation of the Jastrow factor.")
    sample: SampleSettings = _setting(SampleSettings(), "The sampling of energy, forces and B.")
    dmc: DmcSettings = _setting(DmcSettings(), "The same by diffusion Monte Carlo, if that is the `method`.")
    response: ResponseSettings = _setting(ResponseSettings(), "The Z-vector solve.")
    protocol: str | None = None  # the one that these settings started from
    # The dotted names of what the user set, which a file's header or a stored Jastrow factor must not change.
    given: frozenset[str] = field(default=frozenset(), compare=False, repr=False)

    def of_step(self, step: str) -> StepSettings:
        return getattr(self, step)

    def with_step(self, step: str, **changes: Any) -> Self:
        section: Json = {step: replace(self.of_step(step), **changes)}
        return replace(self, **section)

    def runs_step(self, step: str) -> bool:
        return {"optimize": self.optimize.has_jastrow, "dmc": self.method == "dmc"}.get(step, True)

    @property
    def optimization_target(self) -> float | None:
        """`OptimizeSettings.force_error`. A share of that stays in the energy, so its target counts too."""
        return self.force_error and min(self.force_error, self.energy_error or math.inf)

    def excess(self, force_error: float, energy_error: float) -> float:
        """The error bar that is furthest from its target, over that target; 0 without any target."""
        pairs = (force_error, self.force_error), (energy_error, self.energy_error)
        return max((float(error) / target for error, target in pairs if target is not None), default=0)
