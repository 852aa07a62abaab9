"""This module reads a user's settings from a YAML 1.2 file, and remembers the line of each key."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ruamel import yaml
from ruamel.yaml.error import MarkedYAMLError

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.text.decoding import line_error, read_text
from aiida_vmclagrange.formats.text.limits import MAX_SETTINGS_BYTES, MAX_SETTINGS_VALUES
from aiida_vmclagrange.formats.text.numerals import to_real

# YAML would change an account such as 0123 or 12e345, and does not know Fortran's 1d-3.
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9_]*)")
_REAL = re.compile(r"[-+]?(?![0-9]+$)[0-9.]+([ed][-+]?[0-9]{1,2})?", re.IGNORECASE)


class SettingsFile(dict[str, Any]):
    """A `SettingsFile` is the content of a file as a dictionary, which can also say where a key stands."""

    def __init__(self, path: Path, content: yaml.CommentedMap) -> None:
        super().__init__(content)
        self._path, self._content = path, content

    def place_of(self, keys: Sequence[Any]) -> str:
        """Return the file and the line of the last of these nested keys, as in "mine.yaml, line 3"."""
        section, line = self._content, 0
        for key in keys:
            # A key without a line of its own, such as one that `<<` has merged, gets that of its section.
            section, line = section.get(key), (section.lc.data or {}).get(key, [line])[0]
        return f"{self._path}, line {line + 1}"


class _Constructor(yaml.RoundTripConstructor):
    """This constructor makes plain Python values, in mappings that know their lines."""

    def plain_scalar(self, node: yaml.ScalarNode) -> float | str:
        """Return a number or a boolean where nothing else can be meant, and otherwise the text."""
        if node.style:  # it is quoted, or a block of text
            return node.value
        if str(node.tag).endswith(":int") and _INTEGER.fullmatch(node.value):
            return int(node.value.replace("_", ""))
        if _REAL.fullmatch(node.value) and (real := to_real(node.value)) is not None:
            return real
        return {"true": True, "false": False}.get(node.value.lower(), node.value)

    def check_mapping_key(self, node: Any, key_node: Any, mapping: Any, key: Any, value: Any) -> bool:
        if key in mapping:
            raise MarkedYAMLError(problem=f"'{key}' is given twice", problem_mark=key_node.start_mark)
        return True


for _kind in ("bool", "int", "float", "str", "timestamp", "value"):
    _Constructor.add_constructor(f"tag:yaml.org,2002:{_kind}", _Constructor.plain_scalar)
_Constructor.add_constructor(None, yaml.SafeConstructor.construct_undefined)


def _values(node: yaml.Node) -> Iterator[yaml.Node]:
    """Yield every value under the node with its aliases expanded. An alias of itself makes that endless."""
    waiting = [node]
    while waiting:
        yield (node := waiting.pop())
        if isinstance(node, yaml.CollectionNode):
            waiting += [item[1] if isinstance(item, tuple) else item for item in node.value]


def read_settings(path: Path) -> dict[str, Any]:
    """Return the keys and values of a YAML file, which are not yet checked against the settings.

    Only `true` and `false` become booleans. Dates, times and numbers with a leading zero stay text.

    Raises:
        InputError: If the file is not a YAML mapping, gives a key twice, or is too large.
    """
    text, reader = read_text(path, MAX_SETTINGS_BYTES).expandtabs(2), yaml.YAML(typ="safe", pure=True)
    reader.Constructor = _Constructor
    try:
        root = reader.compose(text)
        if any(count > MAX_SETTINGS_VALUES for count, _ in enumerate(_values(root))):
            raise InputError(f"{path} holds more than the limit of {MAX_SETTINGS_VALUES:,} values.")
        content = root and reader.constructor.construct_document(root)
    except MarkedYAMLError as error:
        # A key without its colon is noticed only on a later line.
        mark = error.context_mark if "simple key" in str(error.context) else error.problem_mark
        raise line_error(path, mark.line + 1 if mark else 1, error.problem) from None
    except InputError:
        raise
    except (yaml.YAMLError, RecursionError, ValueError, KeyError, TypeError, AssertionError):
        raise InputError(f"{path} is not a YAML file.") from None
    if not isinstance(content, yaml.CommentedMap | None):
        raise InputError(f"{path} must hold lines such as `name: value`, with a blank after the colon.")
    return SettingsFile(path, content) if content else {}
