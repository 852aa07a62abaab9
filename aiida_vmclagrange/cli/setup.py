"""This module does the work of `setup`."""

import time
from pathlib import Path

import click

from aiida_vmclagrange.calcjobs.engines import BUILTIN, CP2K, EMBEDDED, PYSCF, TURBORVB
from aiida_vmclagrange.cli.output import announce
from aiida_vmclagrange.client import codes, trial
from aiida_vmclagrange.client.profile import open_profile
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.settings_file import read_settings
from aiida_vmclagrange.workflows.inputs.codes import embedded_code, new_code


def setup_command(
    cp2k: str | None,
    turborvb: str | None,
    python: str | None,
    computer: str | None,
    mpi: bool,
    prepend_text: str,
    suffix: str,
    settings_path: Path | None,
    profile: str | None,
) -> None:
    """Make a code for each program that is named, test it with a short job, and register it."""
    given = {CP2K: cp2k, TURBORVB: turborvb, PYSCF: python, BUILTIN: python}
    programs = {engine: path for engine, path in given.items() if path}
    if not programs and (computer or mpi or prepend_text or suffix):
        raise InputError("Name a program to set up, with --cp2k, --turborvb or --python.")
    for engine in programs:
        engine.check_installed()
    settings = trial.trial_settings(read_settings(settings_path) if settings_path else None, mpi)
    open_profile(profile, announce)
    machine = codes.find_computer(computer)
    candidates = {
        engine: new_code(
            engine,
            f"{engine.name}-{suffix}" if suffix else engine.name,
            machine,
            codes.find_executable(path, machine),
            mpi and engine not in EMBEDDED.values(),
            prepend_text,
        )
        for engine, path in programs.items()
    } or {engine: embedded_code(engine) for engine in EMBEDDED.values()}
    for engine, code in candidates.items():
        announce(f"Trying {code.filepath_executable} as {engine.name} on {machine.label}.")
        start = time.monotonic()
        trial.prove_and_register(engine, code, settings)
        seconds = time.monotonic() - start
        click.echo(f"{engine.name} works ({seconds:.0f} s): use --{engine.role}-code {code.full_label}")
