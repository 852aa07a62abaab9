"""This module fills a process builder from nested inputs."""

from collections.abc import Mapping
from typing import Any

from aiida.engine import Process, ProcessBuilder


def filled(process: type[Process], inputs: Mapping[str, Any]) -> ProcessBuilder:
    """Return a builder with these inputs. Unlike `update`, this keeps a namespace's ports as attributes."""
    builder = process.get_builder()
    builder._update(inputs)
    return builder
