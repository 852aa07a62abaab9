"""This module declares what a job is told in its `parameters` port.

Each class holds the user's settings for one step, and adds the fields that only a WorkChain sets.
"""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, fields
from typing import Any, Self

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model import settings
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.model.setting_types import AUTO

_COARSE_RESIDUAL = 3e-2


@dataclass(frozen=True)
class StepParameters:
    """`StepParameters` is the base of the classes that stand for a job's `parameters` port."""

    @classmethod
    def of(cls, section: settings.StepSettings, **changes: Any) -> Self:
        """Return the parameters for a step's `section` of the settings, with the given fields changed."""
        return cls(**vars(section) | changes)

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, Any]) -> Self:
        """Return the parameters that a port holds. A missing key, as in an older node, gets its default.

        Raises:
            InputError: If a key is not a field of this class.
        """
        known = [entry.name for entry in fields(cls)]
        if unknown := [key for key in parameters if key not in known]:
            raise InputError(f"Unknown parameter '{unknown[0]}' of a job: choose from {', '.join(known)}.")
        return cls(**parameters)

    def to_parameters(self) -> Json:
        """Return the content of a port. It leaves out `options`, and any WorkChain's field that is unset."""
        settable = settings.user_fields(self)
        values = {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.name != "options"}
        return {name: deepcopy(value) for name, value in values.items() if name in settable or value}


@dataclass(frozen=True)
class ScfParameters(settings.ScfSettings, StepParameters):
    """These are the parameters of an SCF job. `coarse` marks the cheaper SCF before a coarse response."""

    coarse: bool = False


@dataclass(frozen=True)
class OptimizeParameters(settings.OptimizeSettings, StepParameters):
    """These are the parameters of a job that optimises the Jastrow factor.

    Attributes:
        form: The form of the factor, which is not `auto`. Releases before 0.3 stored none, and had `paper`.
        four_body: Whether the factor has four-body terms, which is not `auto` either.
        seed: The seed of the job's random numbers.
        force_error: The run's target in hartree/bohr, which sets the samples, or None to keep to `samples`.
        resume: Whether the starting factor is a checkpoint of this same optimisation.
    """

    form: str = "paper"
    four_body: bool | str = True
    seed: int = 0
    force_error: float | None = None
    resume: bool = False

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, Any]) -> Self:
        require_settled(parameters)
        return super().from_parameters(parameters)


def form_in(parameters: Mapping[str, Any]) -> Json:
    """Return the fields that describe the Jastrow factor in an optimisation's port, or their defaults."""
    names = "size", "form", "two_body", "four_body"
    return {name: parameters.get(name, getattr(OptimizeParameters, name)) for name in names}


def require_settled(parameters: Mapping[str, Any]) -> None:
    """Raise `InputError` if the port of an optimisation says `auto`, whose meaning may change."""
    for name, value in form_in(parameters).items():
        if str(value).lower() == AUTO:
            raise InputError(
                f"The parameter '{name}' of an optimisation cannot be auto: give its value, or let "
                "`get_builder_from_protocol` choose one."
            )


@dataclass(frozen=True)
class SampleParameters(settings.SampleSettings, StepParameters):
    """These are the parameters of a VMC job.

    Attributes:
        seed: The seed of the job's random numbers.
        optimized: Whether the Jastrow factor is meant to be at the minimum of the energy. If so, the job
            treats its distance from the minimum as noise, and corrects for it.
    """

    seed: int = 0
    optimized: bool = False


@dataclass(frozen=True)
class DmcParameters(settings.DmcSettings, StepParameters):
    """These are the parameters of a DMC job.

    Attributes:
        seed: The seed of the job's random numbers.
        halvings: How often `time_step` has been halved because populations were lost.
    """

    seed: int = 0
    halvings: int = 0

    @property
    def step_taken(self) -> float:
        """The time step after its halvings, in 1/hartree."""
        return self.time_step / 2**self.halvings

    @property
    def walks(self) -> list[tuple[float, float]]:
        """The coefficient in the result and the time step of each walk. An extrapolation has two."""
        return (
            [(2, self.step_taken), (-1, 2 * self.step_taken)] if self.extrapolate else [(1, self.step_taken)]
        )

    @property
    def approximations(self) -> Json:
        """The parameters that a result's mean depends on. Only blocks that agree in these are merged."""
        names = "halvings", "extrapolate", "localization", "estimator", "horizon"
        return {"time_step": self.step_taken} | {name: getattr(self, name) for name in names}


@dataclass(frozen=True)
class ResponseParameters(settings.ResponseSettings, StepParameters):
    """These are the parameters of a response job. A `coarse` solve gives an error bar, but not a value."""

    coarse: bool = False

    @property
    def residual(self) -> float:
        """The tolerance that the solver is given, as the residual's norm relative to that of B."""
        return max(self.tolerance, _COARSE_RESIDUAL) if self.coarse else self.tolerance


PARAMETERS: dict[str, type[StepParameters]] = {
    "scf": ScfParameters,
    "optimize": OptimizeParameters,
    "sample": SampleParameters,
    "dmc": DmcParameters,
    "response": ResponseParameters,
}
