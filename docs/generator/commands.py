"""This module writes the reference of the commands, from their declarations in click."""

from collections.abc import Iterator

import click

from aiida_vmclagrange.cli.main import cli
from docs.generator.markdown import Row, code, link, prose, table, without_repeats, wrapped

_INTRODUCTION = """
# Commands

Each command is typed after `aiida-vmclagrange`, and takes `--help`. `--version` prints the release.
"""
_CONVENTIONS = """
- **RUN** is a run's PK, its label, its UUID or the start of that. **STRUCTURE** and **FRAMES** are
  [input files](input-files.md#structures).
- **Defaults** that are not given here come from the [protocol](settings.md#protocols).
- **Output.** Results go to standard output, and progress to standard error. A failure is one sentence and an
  [exit status](exit-codes.md#the-command-line). Ctrl-C ends a run and its jobs, and
  [keeps their work](../how-to/continue-a-run.md#after-an-interruption).
- **The profile** is AiiDA's default one, or the one that `--profile` names. If there is none, the first
  `run` or `setup` makes one on SQLite, under `AIIDA_PATH` if that is set.
- **`verdi data vmclagrange`** offers `list`, `show` and `export` too.
"""


def _leaves(group: click.Group, prefix: str = "") -> Iterator[tuple[str, click.Command]]:
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from _leaves(command, f"{prefix}{name} ")
        else:
            yield prefix + name, command


def _row(option: click.Option, context: click.Context) -> Row:
    if not option.help:
        raise ValueError(f"The option {option.opts[0]} of `{context.command.name}` has no help text.")
    value = "" if option.is_flag else f" {option.make_metavar(context)}"
    long, *short = sorted(option.opts, key=len, reverse=True)
    meaning = [prose(option.help)]
    if option.show_default:
        meaning.append(f"The default is {code(option.default)}.")
    if option.required:
        meaning.append("This option is required.")
    return ", ".join([code(long + value), *map(code, short)]), " ".join(meaning)


def paragraphs() -> Iterator[str]:
    """Yield the paragraphs of the page. Options that a command shares with `run` are only named."""
    commands = dict(_leaves(cli))
    texts = {name: [prose(part) for part in (c.help or "").split("\n\n")] for name, c in commands.items()}
    yield _INTRODUCTION
    yield table(("Command", "What it does"), ((link(name), text[0]) for name, text in texts.items()))
    yield _CONVENTIONS
    of_run: dict[str, list[Row]] = {}
    for name, command in commands.items():
        context = click.Context(command)
        yield f"## {code(name)}"
        yield f"```text\naiida-vmclagrange {name} {' '.join(command.collect_usage_pieces(context))}\n```"
        yield from map(wrapped, texts[name])
        rows = [_row(option, context) for option in command.params if isinstance(option, click.Option)]
        yield from without_repeats(("Option", "Meaning"), rows, of_run)
        if name == "run":
            of_run[name] = rows
