"""The commands and their options. Each imports its work when it runs, so that `--help` is quick."""

import sys
import warnings
from pathlib import Path
from typing import Any

import click

from aiida_vmclagrange import __version__
from aiida_vmclagrange.errors import InputError

_FILE = click.Path(path_type=Path, dir_okay=False)
_profile = click.option("--profile", "-p", help="The AiiDA profile, if not the default one.")
_json = click.option("--json", "json_path", type=_FILE, help="Also write the result to this file.")


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def cli() -> None:
    """Unbiased variational Monte Carlo forces, with every step recorded by AiiDA."""


@cli.command()
@click.argument("structure", type=_FILE)
@click.option(
    "--protocol", default="fast", metavar="NAME", help="fast (default), balanced, stringent or paper."
)
@click.option("--xc", metavar="NAME", help="Functional of the orbitals: lda, pbe, pbe0, b3lyp or hf.")
@click.option("--basis", metavar="NAME|FILE", help="cc-pvdz, cc-pvtz, ... or a basis file.")
@click.option("--ecp", metavar="NAME|FILE", help="ccecp, or a file of core potentials.")
@click.option("--charge", type=int, help="Total charge.")
@click.option("--spin", type=int, help="Up minus down electrons.")
@click.option("--jastrow", metavar="SIZE", help="none, small, medium or large.")
@click.option("--force-error", type=float, help="Target for the largest error bar, in hartree/bohr.")
@click.option("--seed", type=click.IntRange(0, 2**63 - 1), metavar="N", help="Random by default.")
@click.option("--scf-code", metavar="CODE", help="AiiDA code for SCF and response; by default PySCF.")
@click.option("--vmc-code", metavar="CODE", help="AiiDA code for VMC; by default the built-in sampler.")
@click.option("--cores", type=int, help="Cores for each job; by default all.")
@click.option("--settings", "settings_path", type=_FILE, help="YAML file of changes to the protocol.")
@_json
@click.option("--dry-run", is_flag=True, help="Check and print the input, and run nothing.")
@click.option("--submit", is_flag=True, help="Hand the run to the AiiDA daemon and return.")
@_profile
def run(**options: Any) -> None:
    """Compute the forces on STRUCTURE."""
    from aiida_vmclagrange.cli.run import run_command

    run_command(**options)


@cli.command()
@click.option("--cp2k", metavar="PATH", help="A CP2K binary, 2026.2 or later, linked with TREXIO.")
@click.option("--turborvb", metavar="PATH", help="A TurboRVB binary.")
@click.option("--python", metavar="PATH", help="A Python that has this package, for PySCF and the sampler.")
@click.option("--computer", metavar="LABEL", help="The AiiDA computer that has them; by default this one.")
@click.option("--mpi", is_flag=True, help="Start CP2K and TurboRVB through MPI.")
@click.option("--prepend-text", default="", help="Shell lines to run first, such as `module load`.")
@click.option("--label", help="The code's label; by default the engine's name.")
@click.option("--settings", "settings_path", type=_FILE, help="YAML file with `options` for the trial jobs.")
@_profile
def setup(**options: Any) -> None:
    """Register programs as codes, and prove each with a short job.

    With no program named, this sets up PySCF and the built-in sampler on this computer.
    """
    from aiida_vmclagrange.cli.setup import setup_command

    setup_command(**options)


@cli.command()
@click.argument("identifier", metavar="[RUN]", required=False)
@_json
@_profile
def show(**options: Any) -> None:
    """Print the result of RUN, a PK or UUID; by default the latest."""
    from aiida_vmclagrange.cli.browse import show_command

    show_command(**options)


@cli.command("list")
@click.option("--limit", type=click.IntRange(1), default=50, show_default=True, help="Runs to list.")
@_profile
def list_runs(**options: Any) -> None:
    """List the latest runs."""
    from aiida_vmclagrange.cli.browse import list_command

    list_command(**options)


def _fail(message: str, status: int) -> None:
    click.echo(f"Error: {' '.join(message.split())}", err=True)
    sys.exit(status)


def main() -> None:
    """Whatever goes wrong for a reason outside the program ends in one line."""
    warnings.filterwarnings("ignore", "Creating AiiDA configuration folder")
    if len(sys.argv) == 1:
        sys.argv.append("--help")
    try:
        cli(standalone_mode=False)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except click.Abort:
        _fail("Interrupted.", 130)
    except InputError as error:
        _fail(str(error), 2)
    except Exception as error:
        from aiida.common import AiidaException

        if not isinstance(error, AiidaException | OSError):
            raise
        _fail(str(error).strip().split("\n")[0], 1)
