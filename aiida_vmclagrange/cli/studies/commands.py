"""This module declares the studies' commands. Each imports its work when it runs, so `--help` is quick."""

from functools import partial
from typing import Any

import click

from aiida_vmclagrange.cli import options as shared
from aiida_vmclagrange.cli.guard import DESTINATION, GuardedCommand, GuardedGroup
from aiida_vmclagrange.cli.options import option

_command = partial(click.command, cls=GuardedCommand)
figure = option(
    "--figure", "Draw the result to this .png, .pdf or .svg file.", "figure_path", type=DESTINATION
)
_structure = click.argument("structure")
_frames = shared.together(
    click.argument("path", metavar="FRAMES", type=shared.FILE),
    option(
        "--frames LIST", "Take only these frames, counted from 0, as in 0:100:10 or 3,7,20:25.", "selection"
    ),
)
_max_running = option(
    "--max-running N",
    "Keep at most N runs or jobs going at once. The default is 16 in a queue, and otherwise 1.",
    type=click.IntRange(1),
)
_study = shared.together(
    shared.unit,
    shared.supercell,
    shared.physics,
    shared.effort,
    _max_running,
    shared.dry_run,
    shared.launching,
)
_points = option("--points", "Scan this many structures, at least 5.", type=int, default=7, show_default=True)
_correlated = option(
    "--correlated",
    "Take the energy differences by correlated sampling, with one Jastrow factor at all points.",
    is_flag=True,
)
_output = partial(
    option, "--output", "Write the data set to this .extxyz, .xyz or .npz file.", "-o", type=DESTINATION
)
_covariance = option("--covariance", "Also write the covariance of the forces and the stress.", is_flag=True)
_methods = option(
    "--methods LIST",
    "Compute these methods, separated by commas. The default is HF, MP2, CCSD, CCSD(T), SVWN, PBE, "
    "PBE-D3BJ, PBE0-D3BJ, wB97X-D3BJ and wB97M-D3BJ. RI-MP2 and Composite can be named too.",
)
_against = partial(option, default="CCSD(T)", show_default=True)
_reference_jobs = shared.together(
    option("--reference-basis NAME", "Run HF, MP2 and coupled cluster in this basis instead of cc-pvqz."),
    option("--dft-basis NAME", "Run the density functionals in this basis instead of def2-qzvppd."),
    option("--small-basis NAME", "Run the composite's CCSD(T) part in this basis instead of cc-pvdz."),
    option("--no-frozen-core", "Correlate the core electrons too.", is_flag=True),
    option("--reference-code CODE", "Run the reference jobs with this PySCF code, not the embedded one."),
    option(
        "--reference-options", "Read the reference jobs' AiiDA options from this YAML file.", type=shared.FILE
    ),
)
_cores = option("--cores N", "Give each job N threads instead of all cores.", type=click.IntRange(1))

_surface = shared.together(
    shared.unit,
    shared.supercell,
    shared.physics,
    shared.jastrow_from,
    shared.effort,
    option(
        "--hessian-code CODE",
        "Compute the DFT Hessian with this PySCF code. The default is the SCF's code if that is PySCF, and "
        "otherwise the embedded one.",
    ),
    option(
        "--hessian-options", "Read the Hessian jobs' AiiDA options from this YAML file.", type=shared.FILE
    ),
    shared.dry_run,
    shared.launching,
)
structure_file = option(
    "--output",
    "Write the relaxed structure to this .xyz or .extxyz file. A crystal can also be .cif or .vasp.",
    "-o",
    type=DESTINATION,
)
mode_files = shared.together(
    option(
        "--modes",
        "Write the normal modes to this .molden or .xyz file, for a viewer.",
        "modes_path",
        type=DESTINATION,
    ),
    option(
        "--force-constants",
        "Write a crystal's force constants for phonopy. A .yaml file also holds the cell, and any other "
        "has the format of FORCE_CONSTANTS.",
        "constants_path",
        type=DESTINATION,
    ),
)


@_command()
@_structure
@structure_file
@option(
    "--fix LIST",
    "Hold these atoms fixed, counted from 1 as in 1,4-9, or none. By default the file's constraints apply.",
)
@option("--cell", "Relax a crystal's cell too.", is_flag=True)
@option("--pressure SIZE", 'Relax the cell under this pressure, in GPa or as in "50 kbar".', default="0")
@option(
    "--max-steps",
    "Stop after this many steps, each of which is one run.",
    type=click.IntRange(1),
    default=20,
    show_default=True,
)
@_surface
def relax(**options: Any) -> None:
    """Find the energy minimum near STRUCTURE.

    The geometry comes with error bars. --force-error applies to the last step, and --max-core-hours to the
    whole relaxation. If the command is run again, it continues where it stopped.
    """
    from aiida_vmclagrange.cli.studies.surface import relax_command

    relax_command(**options)


@_command()
@_structure
@mode_files
@figure
@option(
    "--mass LIST MASS",
    "Give these atoms this mass in dalton, as in 2,3 2.014. Other atoms keep the file's mass, or else "
    "the standard atomic weight.",
    type=(str, float),
    multiple=True,
)
@_max_running
@_surface
def vibrations(**options: Any) -> None:
    """Compute the harmonic wavenumbers of STRUCTURE.

    They come with error bars. --force-error applies to each run, and --max-core-hours to all of them
    together. If the command is run again, it continues where it stopped.
    """
    from aiida_vmclagrange.cli.studies.surface import vibrations_command

    vibrations_command(**options)


@click.group(cls=GuardedGroup)
def validate() -> None:
    """Check the forces on your own system."""


@validate.command()
@_structure
@option("--step", "Displace each atom by this distance, in bohr.", default=0.01, show_default=True)
@option(
    "--tolerance",
    "Pass if the two corrections differ by no more than this, in hartree/bohr.",
    default=5e-5,
    show_default=True,
)
@figure
@_study
def fdm(**options: Any) -> None:
    """Compare the Z-vector correction with finite differences.

    For N atoms, the finite differences take 6N SCF runs at displaced geometries.
    """
    from aiida_vmclagrange.cli.studies.validate import fdm_command

    fdm_command(**options)


@validate.command()
@_structure
@option("--bond I J", "Move atom J away from atom I. Atoms are counted from 1.", type=int, nargs=2)
@option("--atom I", "Move atom I along --direction.", type=int)
@option("--direction X Y Z", "Move --atom in this direction instead of 1 0 0.", type=float, nargs=3)
@option("--fragment LIST", "Move these atoms, as in 1,4-9, away from the others.")
@option(
    "--range FROM TO",
    "Scan this range of shifts, in Å. The default is -0.2 0.2.",
    "span",
    type=float,
    nargs=2,
)
@_correlated
@_points
@figure
@_study
def pes(**options: Any) -> None:
    """Compare the forces with the slope of the energy along a coordinate.

    Name the coordinate with --bond, --atom or --fragment. For a diatomic molecule the default is its bond.
    """
    from aiida_vmclagrange.cli.studies.validate import pes_command

    pes_command(**options)


@validate.command()
@_structure
@option(
    "--range FROM TO",
    "Scan this range of volumes, relative to the structure's own. The default is 0.85 1.15.",
    "span",
    type=float,
    nargs=2,
)
@_correlated
@_points
@figure
@_study
def eos(**options: Any) -> None:
    """Compare a crystal's pressure with the slope of its energy.

    The energy is computed at a series of volumes.
    """
    from aiida_vmclagrange.cli.studies.validate import eos_command

    eos_command(**options)


@_command()
@_frames
@_output()
@_covariance
@_study
def label(**options: Any) -> None:
    """Compute a data set of energies and forces on FRAMES.

    If the command is run again, it continues where it stopped.
    """
    from aiida_vmclagrange.cli.studies.datasets import label_command

    label_command(**options)


@_command()
@click.argument("identifiers", metavar="[RUN]...", nargs=-1)
@option("--group TEXT", "Export the runs and studies in this AiiDA group too.")
@_output(required=True)
@_covariance
@option("--mixed", "Allow labels of different methods, such as VMC and DMC, in one file.", is_flag=True)
@shared.profile
def export(**options: Any) -> None:
    """Write runs or studies as a data set in eV and Å."""
    from aiida_vmclagrange.cli.studies.datasets import export_command

    export_command(**options)


@_command()
@_frames
@shared.unit
@shared.charge
@option("--spin N", "Set the number of up minus down electrons.", type=click.IntRange(0))
@_methods
@_reference_jobs
@_cores
@_max_running
@shared.launching
def reference(**options: Any) -> None:
    """Compute reference forces on FRAMES.

    The methods are Hartree-Fock, MP2, coupled cluster and DFT, all of which run in PySCF.
    """
    from aiida_vmclagrange.cli.studies.benchmark import reference_command

    reference_command(**options)


@_command()
@click.argument("identifiers", metavar="RUN|FILE...", nargs=-1, required=True)
@_against("--reference METHOD|FILE", "Compare with this method, or with the forces in this file.")
@option(
    "--reference-unit UNIT",
    "Read the reference file's forces in this unit, unless it states one. The default is eV/Å.",
)
@_methods
@_reference_jobs
@_cores
@_max_running
@figure
@shared.launching
def compare(**options: Any) -> None:
    """Measure the RMS error of forces against a reference.

    The arguments are runs, studies, or data sets that `label` or `export` wrote. If the reference is a file
    of forces, other methods are computed only if --methods names them. If that file is the only argument, it
    is compared with the profile's finished runs on its frames.
    """
    from aiida_vmclagrange.cli.studies.benchmark import compare_command

    compare_command(**options)


@_command("parameter-study")
@_frames
@option(
    "--sizes LIST", "Try these sizes of the Jastrow factor.", default="small,medium,large", show_default=True
)
@_against("--reference METHOD", "Compare the forces with those of this method.")
@_reference_jobs
@figure
@_study
def parameter_study(**options: Any) -> None:
    """Compare Jastrow factors of several sizes on FRAMES.

    Each size is tried with and without four-body terms. With `--reference none`, the forces are compared with
    those of the largest factor.
    """
    from aiida_vmclagrange.cli.studies.benchmark import parameter_study_command

    parameter_study_command(**options)


COMMANDS = (relax, vibrations, validate, label, export, reference, compare, parameter_study)
