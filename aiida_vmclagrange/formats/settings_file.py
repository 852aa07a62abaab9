"""A user's settings in YAML."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import yaml

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.text.decoding import line_error, read_text
from aiida_vmclagrange.formats.text.limits import MAX_SETTINGS_BYTES, MAX_SETTINGS_VALUES
from aiida_vmclagrange.formats.text.numerals import to_real

_TAG = "tag:yaml.org,2002:"
_PLAIN_SCALARS = {
    "null": r"~|null|",
    "bool": r"true|false",
    "int": r"[-+]?(0|[1-9][0-9_]{0,30})",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([ed][-+]?[0-9]{1,2})?|[0-9]+[ed][-+]?[0-9]{1,2})",
    "merge": r"<<",
}


class PlacedDict(dict[Any, Any]):
    """A mapping that knows the file and line of each key."""

    places: dict[Any, str]


class _Loader(yaml.SafeLoader):
    """YAML 1.1 reads 1e-3 as text, `no` as false, 010 as 8 and 1:30 as 90; this does none of that."""

    path: Path
    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {  # type: ignore[misc]
        None: [
            (_TAG + kind, re.compile(f"({form})$", re.IGNORECASE)) for kind, form in _PLAIN_SCALARS.items()
        ]
    }

    def construct_placed(self, node: yaml.MappingNode) -> PlacedDict:
        seen = set()
        for key, _ in node.value:
            # PyYAML lets the last of two equal keys win without a word.
            if str(key.value) in seen:
                raise line_error(self.path, key.start_mark.line + 1, f"'{key.value}' is given twice")
            seen.add(str(key.value))
        mapping = PlacedDict(self.construct_mapping(node, deep=True))
        mapping.places = {key.value: f"{self.path}, line {key.start_mark.line + 1}" for key, _ in node.value}
        return mapping


_Loader.add_constructor(_TAG + "map", _Loader.construct_placed)
_Loader.add_constructor(_TAG + "float", lambda _, node: to_real(node.value))


def _values(node: yaml.Node) -> Iterator[yaml.Node]:
    """Every value with aliases expanded, which may never end."""
    waiting = [node]
    while waiting:
        yield (node := waiting.pop())
        if isinstance(node, yaml.CollectionNode):
            waiting += [item[1] if isinstance(item, tuple) else item for item in node.value]


def _load(path: Path) -> Any:
    loader = _Loader(read_text(path, MAX_SETTINGS_BYTES).expandtabs(2))
    loader.path = path
    if (root := loader.get_single_node()) is None:
        return None
    if any(count > MAX_SETTINGS_VALUES for count, _ in enumerate(_values(root))):
        raise InputError(f"{path} holds more than the limit of {MAX_SETTINGS_VALUES:,} values.")
    return loader.construct_document(root)


def read_settings(path: Path) -> dict[str, Any]:
    try:
        settings = _load(path)
    except yaml.MarkedYAMLError as error:
        # A key without its colon is noticed only on a later line.
        mark = error.context_mark if "simple key" in str(error.context) else error.problem_mark
        raise line_error(path, mark.line + 1 if mark else 1, error.problem) from None
    except InputError:
        raise
    except (yaml.YAMLError, RecursionError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not a YAML file.") from None
    if not isinstance(settings, dict | None):
        raise InputError(f"{path} must hold lines such as `name: value`, with a blank after the colon.")
    return settings or {}
