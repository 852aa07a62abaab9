"""A user's settings in YAML."""

from pathlib import Path
from typing import Any

import yaml

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.limits import MAX_SETTINGS_BYTES
from aiida_vmclagrange.formats.text import read_text


class _Loader(yaml.SafeLoader):
    """PyYAML lets the last of two equal keys win without a word."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"'{key.value}' is given twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def read_settings(path: Path) -> dict[str, Any]:
    try:
        settings = yaml.load(read_text(path, MAX_SETTINGS_BYTES).expandtabs(2), _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: {error.problem}.") from None
    except yaml.YAMLError:
        raise InputError(f"{path} is not a YAML file.") from None
    if not isinstance(settings, dict | None):
        raise InputError(f"{path} must hold a mapping of names to values.")
    return settings or {}
