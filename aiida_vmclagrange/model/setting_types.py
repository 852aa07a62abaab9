"""This module holds the types of the settings, by which pydantic reads and checks what a user has written.

The annotations act only in a validation. The validation's context must be a function that takes a text such
as "50 meV/Å" and a unit, and returns the number in that unit.
"""

from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidateAs,
    ValidationError,
    with_config,
)
from pydantic_core import PydanticCustomError, PydanticKnownError
from typing_extensions import TypedDict

# This value leaves a choice to the program.
AUTO = "auto"
_SWITCHES = dict.fromkeys(("true", "yes", "on"), True) | dict.fromkeys(("false", "no", "off"), False)


def one_of(noun: str, choices: tuple[str, ...]) -> PlainValidator:
    """Return a validator that takes one of the `choices` in any case. A refusal calls them by the `noun`."""

    def chosen(value: Any) -> str:
        if not isinstance(value, str) or value.lower() not in choices:
            raise PydanticCustomError("choice", "", {"noun": noun, "choices": ", ".join(choices)})
        return value.lower()

    return PlainValidator(chosen, json_schema_input_type=Literal[choices])


def measured_in(unit: str) -> BeforeValidator:
    """Return a validator that converts a quantity with its own unit to `unit`, which a bare number has."""
    return BeforeValidator(lambda value, info: info.context(value, unit) if isinstance(value, str) else value)


def _number(value: Any) -> Any:
    """Refuse a boolean, which pydantic would take for 0 or 1, and let the text "1e6" be a whole number."""
    with suppress(ValueError):
        value = float(value) if isinstance(value, str) else value
    return None if isinstance(value, bool) else value


def _switch_or_auto(value: Any) -> bool | str:
    """Return `AUTO`, or else what pydantic reads as true or false."""
    if isinstance(value, str) and value.lower() == AUTO:
        return AUTO
    try:
        return TypeAdapter(bool).validate_python(value)
    except ValidationError:
        raise ValueError("auto, true or false") from None


def _mapping(value: Any) -> dict:
    """Return an empty dictionary for None, which is how YAML reads a section without lines."""
    if not isinstance(value, dict | None):
        raise PydanticKnownError("dict_type")
    return value or {}


def _copied(value: Any, words: Mapping[str, Any]) -> Any:
    """Return a copy made of plain dictionaries and lists, with the values of `words` in place of its keys."""
    if isinstance(value, dict):
        return {key: _copied(item, words) for key, item in value.items()}
    if isinstance(value, list):
        return [_copied(item, words) for item in value]
    return words.get(value.lower(), value) if isinstance(value, str) else deepcopy(value)


SECTION = BeforeValidator(_mapping)
# This comes after a number's range in an annotation, or else the range is missing from the JSON schema.
NUMBER = BeforeValidator(_number)
Count = Annotated[int, Field(gt=0), NUMBER]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), NUMBER]
Text = Annotated[str, Field(min_length=1)]
SwitchOrAuto = Annotated[bool | str, PlainValidator(_switch_or_auto)]
# A code may be named by its PK.
CodeName = Annotated[Text, BeforeValidator(lambda name: str(name) if type(name) is int else name)]
# A cutoff of 600 is printed, and goes into a deck, as 600 and not as 600.0.
Cutoff = Annotated[Positive, AfterValidator(lambda x: int(x) if x.is_integer() else x), measured_in("Ry")]


@with_config(extra="allow")
class _JobOptions(TypedDict, total=False):
    """These options of a job may have a unit, or be yes or no. AiiDA checks all the others."""

    max_wallclock_seconds: Annotated[Positive, AfterValidator(round), measured_in("s")]
    max_memory_kb: Annotated[Positive, AfterValidator(round), measured_in("kB")]
    withmpi: bool | None
    rerunnable: bool | None
    import_sys_environment: bool | None


Options = Annotated[Mapping[str, Any], ValidateAs(_JobOptions, lambda own: _copied(own, {})), SECTION]
# CP2K reads yes and no itself, and to it OFF is also a print level. TurboRVB needs them as booleans.
Cp2kKeywords = Annotated[Mapping[str, Any], PlainValidator(lambda own: _copied(own, {})), SECTION]
TurborvbKeywords = Annotated[Mapping[str, Any], PlainValidator(lambda own: _copied(own, _SWITCHES)), SECTION]
