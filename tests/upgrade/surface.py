"""This module describes the public names of the installed code, in sentences that two versions can compare.

It also runs with old releases, so it imports nothing of the package but `api`.
"""

import contextlib
import importlib
import inspect
import sys
from importlib.metadata import distribution
from pathlib import Path
from unittest import mock

import click
from aiida.engine import PortNamespace, Process
from aiida.orm import Data, Node, ProcessNode, QueryBuilder

from aiida_vmclagrange import api

# Sentences with this word say what a caller must give. All others say what a caller may rely on.
NEEDS = " needs "


def _ports(owner, side, namespace, path="", required=True):
    for key, port in namespace.items():
        name = f"{side} {path}{key}"
        kinds = port.valid_type if isinstance(port.valid_type, tuple) else [port.valid_type]
        yield from (f"{owner} has the {name}: {getattr(kind, '__name__', 'any')}" for kind in kinds)
        if isinstance(port, PortNamespace):
            yield from _ports(owner, side, port, f"{path}{key}.", required and port.required)
        elif side == "input" and not port.required:
            yield f"{owner} can do without the {name}"
        elif required and port.required:
            yield f"{owner}{NEEDS if side == 'input' else ' always gives '}the {name}"


def _signature(owner, function):
    yield f"{owner} exists"
    with contextlib.suppress(ValueError):  # an exception has no signature
        for position, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
            if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                yield f"{owner} takes {parameter.kind.description} arguments"
                continue
            if parameter.kind != parameter.KEYWORD_ONLY:
                yield f"{owner} takes {name} in position {position}"
            if parameter.kind != parameter.POSITIONAL_ONLY:
                yield f"{owner} takes {name} by name"
            if parameter.default is parameter.empty:
                yield f"{owner}{NEEDS}{name}"
            else:
                yield f"{owner} has {name}={parameter.default!r}"


def _commands(owner, command):
    yield f"{owner} exists"
    arguments = [parameter for parameter in command.params if isinstance(parameter, click.Argument)]
    for parameter in command.params:
        info = parameter.to_info_dict()
        for name in [f"argument {arguments.index(parameter)}"] if parameter in arguments else info["opts"]:
            values = 0 if info.get("is_flag") else info["nargs"]
            yield f"{owner} takes {name} with {values} value(s)"
            yield f"{owner}{NEEDS}{name}" if info["required"] else f"{owner} has {name}={info['default']!r}"
            yield from (f"{owner} takes {name} {choice}" for choice in info["type"].get("choices", ()))
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from _commands(f"{owner} {name}", command.get_command(context, name))


def _command_behind(script):
    with (
        mock.patch.object(click.Command, "main", autospec=True) as main,
        mock.patch.object(sys, "argv", [""]),
    ):
        script()
    return main.call_args.args[0]


def _process(owner, process):
    spec = process.spec()
    yield f"{owner} is stored as {process.build_process_type()}"
    yield from _ports(owner, "input", spec.inputs)
    yield from _ports(owner, "output", spec.outputs)
    yield from (f"{owner} ends with {code.status} for {label}" for label, code in spec.exit_codes.items())


def _is_process_function(item):
    return getattr(item, "is_process_function", None) is True


def _process_functions():
    root = Path(api.__file__).parent
    for file in root.rglob("*.py"):
        if any(word in file.read_text() for word in ("calcfunction", "workfunction")):
            module = importlib.import_module(".".join(file.relative_to(root.parent).with_suffix("").parts))
            yield from (item for item in vars(module).values() if _is_process_function(item))


def surface():
    """Return the `sentences`, and the import `paths` of the processes that a profile may hold."""
    sentences = {f"api.{name}": [*_signature(f"api.{name}", getattr(api, name))] for name in api.__all__}
    paths = {f"{function.__module__}:{function.__name__}" for function in _process_functions()}
    for entry in distribution("aiida-vmclagrange").entry_points:
        owner, target = f"{entry.group}:{entry.name}", entry.load()
        said = sentences[owner] = [f"{owner} exists"]
        if not inspect.isclass(target):
            said += _commands(owner, target if isinstance(target, click.Command) else _command_behind(target))
        elif issubclass(target, Data):
            said.append(f"{owner} is stored as {target.class_node_type}")
        elif issubclass(target, Process):
            said += _process(owner, target)
            for name in dir(target):
                if name.startswith("get_builder_"):
                    said += _signature(f"{owner}.{name}", getattr(target, name))
            paths.add(f"{target.__module__}:{target.__name__}")
    return {
        "sentences": sorted({text for said in sentences.values() for text in said}),
        "paths": sorted(paths),
    }


def node_classes():
    """Open every node of the profile, and return the name of its class or its process's class by UUID."""
    classes = {}
    for node in QueryBuilder().append(Node).all(flat=True):
        if node.node_type.startswith("data.vmclagrange."):
            node.get_model()
        classes[node.uuid] = (node.process_class if isinstance(node, ProcessNode) else type(node)).__name__
    return classes
