"""This module reads the logs of Gaussian and ORCA.

Each geometry is a frame, with the charge and the spin of its own job.
"""

import io
import re
from itertools import pairwise
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.data import atomic_masses_common

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.ase_readers import catch_ase_errors
from aiida_vmclagrange.formats.geometry.decks.gaussian import BROKEN_SYMMETRY
from aiida_vmclagrange.formats.geometry.decks.orca import add_settings
from aiida_vmclagrange.formats.geometry.electrons import mark_magnetic, state_info, unclear
from aiida_vmclagrange.formats.geometry.lengths import OWN_UNIT
from aiida_vmclagrange.formats.geometry.nuclei import add_constraints, nonstandard_mass, set_masses
from aiida_vmclagrange.formats.text.lines import Line

_GAUSSIAN_STATE = re.compile(r"Charge\s*=\s*(\S+)\s+Multiplicity\s*=\s*(\S+)")
_GAUSSIAN_FROZEN = re.compile(r"(?m)^ ! .* (?:Frozen|Scan) |^ \w\S* +-1(?: +-?\d+\.\d*){3}")
_ORCA_GEOMETRY = re.compile(r"CARTESIAN COORDINATES \(ANGSTROEM\)\s+-+ *\n((?:.*\S.*\n)*)")
_ORCA_STATE = re.compile(r"(?m)^\s*(?:Total )?(Charge|Multiplicity)\s+(?:Charge|Mult)\s+\.+\s+(\S+)")
# The nuclear charge and the mass in the table in atomic units. A ghost has no charge.
_ORCA_NUCLEUS = re.compile(r"(?m)^ *\d+ +[A-Za-z]{1,2}:? +(\d+\.\d+)\*? +\d+ +(\d+\.\d+)(?: +\S+){3} *$")
_NOT_PRINTED = unclear("charge", "the log does not print it") | unclear("spin", "the log does not print it")


def _is_repeat(atoms: Atoms, before: Atoms) -> bool:
    """Return whether a frame repeats the one before, perhaps rotated, as a job for frequencies does."""
    return (
        atoms.get_masses().tolist() == before.get_masses().tolist()
        and atoms.info == before.info
        and np.allclose(atoms.get_all_distances(), before.get_all_distances(), rtol=0, atol=1e-5)
    )


def _gaussian_masses(path: Path, atoms: Atoms, job: str, following: str) -> list[float]:
    """Return the masses that the user chose. Gaussian prints them under #P, or in a job for frequencies."""
    has_isotopes = re.search(r"(?i)[(,]iso=", job)
    text = job + following if has_isotopes else job
    printed = re.findall(r"has atomic number +\d+ and mass(.*)", text) or re.findall("AtmWgt=(.*)", text)
    masses = [float(word) for word in re.findall(r"\d+\.\d+", " ".join(printed))][: len(atoms)]
    if has_isotopes and len(masses) < len(atoms):
        raise InputError(f"{path} has isotopes, but does not print their masses: run the job with #P.")
    # By default it takes the most abundant isotopes, which are not the user's choice.
    is_chosen = len(masses) == len(atoms) and any(abs(masses - atomic_masses_common[atoms.numbers]) > 0.01)
    return masses if is_chosen else []


def read_gaussian_log(path: Path, text: str) -> list[Atoms]:
    """Return the frames of all jobs. ASE stops at the end of the first, so it is given one at a time."""
    frames: list[Atoms] = []
    for job, following in pairwise([*re.split(r"Normal termination of Gaussian.*", text), ""]):
        with catch_ase_errors(path, "a log of Gaussian"):
            images = list(ase.io.iread(io.StringIO(job), format="gaussian-out"))
        # Any later statements are about fragments.
        state = _GAUSSIAN_STATE.search(job)
        info = state_info([("charge", state[1]), ("multiplicity", state[2])]) if state else _NOT_PRINTED
        frozen, is_broken = _GAUSSIAN_FROZEN.findall(job), BROKEN_SYMMETRY.search(job)
        masses = _gaussian_masses(path, images[0], job, following) if images else []
        for atoms in images:
            atoms.info |= info | {"length_unit": OWN_UNIT}
            add_constraints(set_masses(atoms, masses), frozen)
            if is_broken:
                mark_magnetic(atoms, "the job breaks the symmetry of the spins")
        frames += images[1:] if images and frames and _is_repeat(images[0], frames[-1]) else images
    return frames


def read_orca_log(path: Path, text: str) -> list[Atoms]:
    """Return all frames. ASE would keep only the last of a scan, and would take ghosts for atoms."""
    if any(charge == "0.0000" for charge, _ in _ORCA_NUCLEUS.findall(text)):
        raise InputError(f"{path} has ghost or dummy atoms, which are not supported.")
    tables = list(_ORCA_GEOMETRY.finditer(text))
    frames: list[Atoms] = []
    info, number, counted = _NOT_PRINTED, 1, 0
    deck = " ".join(" ".join(re.findall(r"(?m)^\|\s*\d+>([^#\n]*)", text)).split())
    for table, end in zip(tables, [*(later.start() for later in tables[1:]), len(text)], strict=False):
        number, counted = number + text.count("\n", counted, table.start(1)), table.start(1)
        rows = [Line(path, number + index, row.split()) for index, row in enumerate(table[1].splitlines())]
        if table.end() >= len(text.rstrip()):
            raise InputError(f"{path} is cut short in a table of coordinates.")
        # The later steps of an optimisation do not repeat the settings.
        if statements := _ORCA_STATE.findall(text, table.end(), end)[:2]:
            info = state_info(statements) if len(statements) == 2 else _NOT_PRINTED
        atoms = Atoms([row.element(row.words[0]) for row in rows], [row.reals(1, 3) for row in rows] or None)
        atoms.info |= info | {"length_unit": OWN_UNIT}
        add_settings(atoms, deck)
        masses = [float(mass) for _, mass in _ORCA_NUCLEUS.findall(text, table.end(), end)]
        if len(masses) >= len(rows):
            set_masses(atoms, list(map(nonstandard_mass, atoms.numbers, masses)))
        if not frames or not _is_repeat(atoms, frames[-1]):
            frames.append(atoms)
    return frames
