"""This package holds the protocols. Each is a settings file that changes some of the defaults."""

from dataclasses import replace
from pathlib import Path

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.settings_file import read_settings
from aiida_vmclagrange.model.settings import Settings
from aiida_vmclagrange.workflows.inputs.overrides import Overrides, overridden

PROTOCOLS = ("fast", "balanced", "stringent", "paper")


def resolve(protocol: str = "fast", *overrides: Overrides | None) -> Settings:
    """Return the settings of a protocol, with the overrides checked and applied in turn."""
    if protocol not in PROTOCOLS:
        raise InputError(f"Unknown protocol '{protocol}': choose from {', '.join(PROTOCOLS)}.")
    preset = overridden(Settings(), read_settings(Path(__file__).with_name(f"{protocol}.yaml")))
    return overridden(replace(preset, protocol=protocol, given=frozenset()), *overrides)
