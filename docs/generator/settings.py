"""This module writes the reference of the settings, from their dataclasses and the protocols."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import TypeAdapter

from aiida_vmclagrange.model.settings import Section, Settings, UserSettings, as_json, user_fields
from aiida_vmclagrange.workflows.inputs.protocols import PROTOCOLS, resolve
from docs.generator.markdown import Row, code, prose, table

_INTRODUCTION = """
# Settings

A run starts from a protocol. A `--settings` file changes the protocol, and the command's options change both.
`--dry-run` prints the result. In the file, `scf.xc` is written as `xc` under `scf`:

```yaml
force_error: 1e-3
scf:
  xc: pbe
```

A number must be positive unless its range is given. An energy, a force, a length or a number of hours may
carry its own [unit](input-files.md#settings-files).
The options `--xc`, `--charge`, `--spin`, `--jastrow` and `--optimize-orbitals` set `scf.xc`, `scf.charge`,
`scf.spin`, `optimize.size` and `optimize.orbitals`. The other options have the name of their setting.
[CP2K](cp2k.md#keywords) and [TurboRVB](turborvb.md#keywords) say which `keywords` they take.

## Protocols

The protocols differ in these settings, and have the defaults below for all others.
[Set the accuracy and the cost](../how-to/set-accuracy-and-cost.md) helps to choose.
"""
_HEADER = ("Setting", "Default", "Meaning")


def _value(value: Any) -> str:
    if isinstance(value, float):
        mantissa, exponent = f"{value:e}".split("e")
        return code(f"{float(mantissa):g}e{int(exponent)}" if 0 < value < 0.01 else f"{value:g}")
    return code(value if isinstance(value, str) else json.dumps(value))


def _flat(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in values.items():
        flat |= _flat(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return flat


def _meaning(schema: Mapping[str, Any]) -> str:
    """Return a setting's description and the values that it may take, from its JSON schema."""
    text, low, high = prose(schema["description"]), schema.get("minimum"), schema.get("maximum")
    if "enum" in schema:
        return f"{text} The choices are {', '.join(map(code, schema['enum']))}."
    if low is None:
        return text
    return f"{text} It must be at least {low}." if high is None else f"{text} It ranges from {low} to {high}."


def _rows(section: Section, schema: Mapping[str, Any], prefix: str = "") -> Iterator[Row]:
    for name in user_fields(section):
        if not isinstance(default := getattr(section, name), Section):
            yield code(prefix + name), _value(default), _meaning(schema["properties"][name])


def paragraphs() -> Iterator[str]:
    """Yield the paragraphs of the page."""
    defaults, schema = Settings(), TypeAdapter(UserSettings).json_schema()
    protocols = {name: _flat(as_json(resolve(name))) for name in PROTOCOLS}
    changed = [
        (code(key), *(_value(values[key]) for values in protocols.values()))
        for key, default in _flat(as_json(defaults)).items()
        if any(values[key] != default for values in protocols.values())
    ]
    yield _INTRODUCTION
    yield table(("Setting", *map(code, protocols)), changed)
    yield "## The whole run"
    yield table(_HEADER, _rows(defaults, schema))
    for name in user_fields(defaults):
        if isinstance(section := getattr(defaults, name), Section):
            yield f"## {code(name)}"
            yield prose(section.__doc__ or "")
            yield table(_HEADER, _rows(section, schema["$defs"][type(section).__name__], f"{name}."))
