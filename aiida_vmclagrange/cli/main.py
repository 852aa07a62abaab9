"""This module declares the commands. Each imports its work only when it runs, so that `--help` is quick."""

import atexit
import gc
import sys
import warnings
from pathlib import Path
from typing import Any

import click

from aiida_vmclagrange import __version__
from aiida_vmclagrange.cli import options as shared
from aiida_vmclagrange.cli.guard import GuardedGroup
from aiida_vmclagrange.cli.options import file_to_read, flag, option
from aiida_vmclagrange.cli.studies import commands as studies
from aiida_vmclagrange.errors import InputError, Notice, first_line


@click.group(cls=GuardedGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
@click.pass_context
def cli(context: click.Context) -> None:
    """Compute unbiased quantum Monte Carlo forces, with every step recorded by AiiDA."""
    context.with_resource(warnings.catch_warnings(action="default", category=Notice))
    show = warnings.showwarning

    def show_ours_plainly(message: Any, category: type[Warning], *place: Any) -> None:
        if issubclass(category, Notice):
            click.echo(f"Warning: {message}", err=True)
        else:
            show(message, category, *place)

    warnings.showwarning = show_ours_plainly  # type: ignore[assignment]


@cli.command()
@click.argument("structure")
@shared.unit
@shared.supercell
@shared.physics
@shared.jastrow_from
@shared.effort
@shared.dry_run
@shared.launching
def run(**options: Any) -> None:
    """Compute the energy and the unbiased forces of STRUCTURE.

    STRUCTURE is a file, or the PK, UUID or label of a StructureData node.
    """
    from aiida_vmclagrange.cli.run import run_command

    run_command(**options)


@cli.command()
@click.argument("identifier", metavar="RUN")
@shared.method
@shared.effort
@shared.launching
def refine(**options: Any) -> None:
    """Continue RUN without repeating its work.

    Use this to reach a smaller error bar, to add DMC, or to finish a run that failed or was interrupted.
    """
    from aiida_vmclagrange.cli.run import refine_command

    refine_command(**options)


@cli.command()
@click.argument("file", type=click.Path(path_type=Path))
@shared.protocol
@shared.jastrow
@shared.sampling
@shared.launching
def sample(**options: Any) -> None:
    """Sample the determinant in a TREXIO FILE.

    This gives its energy and its biased forces. The correction needs an SCF, which the file does not hold.
    """
    from aiida_vmclagrange.cli.foreign import sample_command

    sample_command(**options)


@cli.command()
@option(
    "--cp2k PATH",
    "Register this CP2K binary as the code cp2k. It must be 2026.2 or later, and linked with TREXIO.",
)
@option("--turborvb PATH", "Register this TurboRVB binary as the code turborvb.")
@option(
    "--python PATH",
    "Register this Python, which must have this package installed, as the codes pyscf and builtin.",
)
@option("--computer LABEL", "Look for the programs on this AiiDA computer instead of the local one.")
@flag("--mpi", "Start CP2K and TurboRVB through MPI.")
@option("--prepend-text", "Run these shell lines, such as `module load`, before each job.", default="")
@option("--suffix", "Add this to the codes' labels. For example, mpi gives turborvb-mpi.", default="")
@file_to_read(
    "--settings", "Take the `options` of the trial jobs from this YAML settings file.", "settings_path"
)
@shared.profile
def setup(**options: Any) -> None:
    """Register programs as AiiDA codes.

    Each is first tested with a short job. If no program is named, this sets up PySCF and the built-in sampler
    on this computer.
    """
    from aiida_vmclagrange.cli.setup import setup_command

    setup_command(**options)


@cli.command()
@click.argument("identifier", metavar="[RUN|FILE]", required=False)
@shared.json_file
@studies.figure
@studies.structure_file
@studies.mode_files
@shared.profile
def show(**options: Any) -> None:
    """Print the result of a run or a study.

    Without an argument, this prints the latest run. Given a TREXIO FILE, it describes that file.
    """
    from aiida_vmclagrange.cli.browse import show_command

    show_command(**options)


@cli.command("list")
@shared.search
@flag("--studies", "List studies instead of runs. Only --group and --limit apply to them.")
@shared.profile
def list_runs(**options: Any) -> None:
    """List the latest runs."""
    from aiida_vmclagrange.cli.browse import list_command

    list_command(**options)


@cli.command()
@click.argument("identifiers", metavar="[RUN]...", nargs=-1)
@option("--group TEXT", "Clean the runs and studies of this group that have ended.")
@flag("--all", "Clean every run and study that has succeeded.", "everything")
@flag("--dry-run", "List the folders, and remove none.")
@shared.profile
def clean(**options: Any) -> None:
    """Remove the job folders of runs and studies.

    They must have ended. Their results and logs stay in the profile, and `refine` still works.
    """
    from aiida_vmclagrange.cli.clean import clean_command

    clean_command(**options)


for study in studies.COMMANDS:
    cli.add_command(study)


def _fail(message: str, status: int) -> None:
    click.echo(f"Error: {' '.join(message.split())}", err=True)
    sys.exit(status)


def main() -> None:
    """Run the command line, and report any failure that is not a bug in one line, without a traceback."""
    # The garbage collector would otherwise take half the time of the imports, and of the exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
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
        # Importing AiiDA makes its folder, and so fails in a home that is read-only.
        if "aiida" not in sys.modules and isinstance(error.__cause__, OSError):
            _fail(f"AiiDA cannot make its folder ({error.__cause__}). Set AIIDA_PATH to a writable place.", 1)
        from aiida.common import AiidaException

        from aiida_vmclagrange.runtime.database import database_failure

        if cause := database_failure(error):
            _fail(f"The profile's database failed: {cause}.", 1)
        if not isinstance(error, AiidaException | OSError):
            raise
        _fail(first_line(error), 1)
