"""This module declares the options that commands share. It imports little, so that `--help` is quick."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

from aiida_vmclagrange.cli.guard import DESTINATION

FILE = click.Path(path_type=Path, dir_okay=False)


def option(usage: str, text: str, *names: str, **details: Any) -> Callable[[Any], Any]:
    """Return a `click.option` that is declared as `--help` prints it.

    Args:
        usage: The option and the placeholder of its value, as in "--basis NAME|FILE".
        text: The help text.
        *names: A short form of the option, or the name of the command's argument that receives it.
        **details: Further arguments of `click.option`.
    """
    name, _, placeholder = usage.partition(" ")
    return click.option(name, *names, metavar=placeholder or None, help=text, **details)


flag = partial(option, is_flag=True)
file_to_read = partial(option, type=FILE)
file_to_write = partial(option, type=DESTINATION)
showing_default = partial(option, show_default=True)


def together(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return one decorator that applies all of these, so that `--help` lists their options in this order."""

    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


profile = option("--profile", "Use this AiiDA profile instead of the default one.", "-p")
json_file = file_to_write("--json", "Also write the result to this file, as JSON.", "json_path")
dry_run = flag("--dry-run", "Check everything, print the atoms and every setting, and run nothing.")
unit = option(
    "--unit",
    "Read the file's lengths in this unit. By default it is the one that the file states, or angstrom.",
    type=click.Choice(["angstrom", "bohr"], case_sensitive=False),
)
supercell = option(
    "--supercell A B C",
    "Repeat a crystal A, B and C times along its three lattice vectors.",
    type=click.IntRange(1),
    nargs=3,
)

protocol = option(
    "--protocol NAME", "Use this protocol: fast (the default), balanced, stringent or paper.", default="fast"
)
jastrow = option("--jastrow SIZE", "Use a Jastrow factor of this size: none, small, medium or large.")
jastrow_from = option(
    "--jastrow-from RUN",
    "Start from the Jastrow factor of this run. It needs the same atoms, or only the same elements if it is "
    "of the form dtn without four-body terms.",
)

method = option(
    "--method NAME", "Choose vmc, or dmc to follow the VMC with fixed-node diffusion Monte Carlo."
)
charge = option("--charge", "Set the total charge. By default it is the file's, or 0.", type=int)

physics = together(
    method,
    protocol,
    option("--xc NAME", "Compute the orbitals with this functional: lda, pbe, pbe0, b3lyp or hf."),
    option(
        "--basis NAME|FILE",
        "Use this basis set: cc-pvdz to cc-pv6z, their aug- forms, a MOLOPT set, crystal-dz, or a file.",
    ),
    option("--ecp NAME|FILE", "Use these effective core potentials: ccecp, or a file."),
    charge,
    option(
        "--spin",
        "Set the number of up minus down electrons. An open shell gets unrestricted orbitals.",
        type=int,
    ),
    jastrow,
    flag("--optimize-orbitals", "Optimise the orbitals in VMC, along with the Jastrow factor.", default=None),
)

sampling = together(
    option(
        "--force-error SIZE",
        "Sample until no force component has a larger error bar. Give it in hartree/bohr, or with a unit "
        'as in "50 meV/A".',
    ),
    option("--max-core-hours", "Stop after this many core-hours, with the result so far.", type=float),
    option(
        "--seed N",
        "Seed the random numbers. The same seed and --cores give the same result on one machine. By "
        "default a random seed is chosen and printed.",
        type=click.IntRange(0, 2**63 - 1),
    ),
    option("--vmc-code CODE", "Optimise and sample with this AiiDA code instead of the built-in sampler."),
    option(
        "--cores",
        "Give each job this many cores instead of all those of a machine. PySCF gets only one, because its "
        "threads would make a run irreproducible.",
        type=int,
    ),
    file_to_read(
        "--settings",
        "Change the settings as this YAML file says. Other options win over the file.",
        "settings_path",
    ),
)

effort = together(
    option("--scf-code CODE", "Run the SCF and the response with this AiiDA code instead of PySCF."),
    sampling,
)

launching = together(
    json_file,
    flag("--submit", "Hand the run to the AiiDA daemon, print its UUID and return."),
    option("--label TEXT", "Give the run this label, by which other commands can name it."),
    option("--group TEXT", "Put the run in this AiiDA group, which is made if need be."),
    flag("--clean-workdir", "Remove the folder of each job that has ended."),
    profile,
)

search = together(
    option("--formula TEXT", "List only runs on this chemical formula."),
    option(
        "--method", "List only runs of this method.", type=click.Choice(["vmc", "dmc"], case_sensitive=False)
    ),
    option("--xc NAME", "List only runs with this functional."),
    option("--basis NAME", "List only runs in this basis set."),
    option("--jastrow SIZE", "List only runs with a Jastrow factor of this size."),
    option("--jastrow-form NAME", "List only runs with a Jastrow factor of this form: dtn or paper."),
    option("--protocol NAME", "List only runs with this protocol."),
    option("--group TEXT", "List only the members of this AiiDA group."),
    option(
        "--max-error", "List only runs whose forces have no larger error bar, in hartree/bohr.", type=float
    ),
    showing_default(
        "--limit", "List at most this many, and keep the latest.", type=click.IntRange(1), default=50
    ),
)
