"""This module does the work of `sample FILE` and `show FILE`, on the TREXIO files of other programs."""

from pathlib import Path
from typing import Any

import click
from aiida import orm
from tabulate import tabulate

from aiida_vmclagrange.cli.launch import Launch
from aiida_vmclagrange.cli.output import announce, cost_line, estimate_lines, write_json
from aiida_vmclagrange.cli.request import read_request
from aiida_vmclagrange.client.profile import open_profile
from aiida_vmclagrange.formats.trexio.foreign import ForeignFile, read_foreign_trexio
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.workflows.biased import BiasedForcesWorkChain
from aiida_vmclagrange.workflows.inputs.builders import biased_inputs
from aiida_vmclagrange.workflows.inputs.checks import check_sampling
from aiida_vmclagrange.workflows.readout import summaries
from aiida_vmclagrange.workflows.readout.provenance import cause_of

BIASED_PROCESS_TYPE = "aiida.workflows:vmclagrange.biased"
_CAVEAT = "These forces are BIASED: the correction needs the SCF, which a TREXIO file does not hold."


def _description(file: ForeignFile) -> Json:
    system = file.orbitals.system
    return {
        "symbols": list(system.symbols),
        "units": {"positions": "angstrom", "cell": "angstrom"},
        "positions": (system.positions * BOHR_IN_ANGSTROM).tolist(),
        "cell": None if system.cell is None else (system.cell * BOHR_IN_ANGSTROM).tolist(),
        "core_electrons": [ecp.core_electrons if ecp.local or ecp.channels else None for ecp in system.ecps],
        "electrons": list(file.orbitals.electrons),
        "charge": file.orbitals.charge,
        "notes": file.notes,
    }


def describe_file(path: Path, json_path: Path | None) -> None:
    """Print what a TREXIO file holds, and write it as JSON if `json_path` is given."""
    file = read_foreign_trexio(path)
    content = _description(file)
    spins = "shared orbitals" if file.orbitals.restricted else "orbitals for each spin"
    electrons = "{} up and {} down in {}; charge {}".format(*content["electrons"], spins, content["charge"])
    click.echo(tabulate([*file.facts.items(), ("Electrons", electrons)], tablefmt="plain") + "\n")
    atoms = zip(content["symbols"], content["positions"], content["core_electrons"], strict=True)
    rows = [[symbol, *position, "no ECP" if core is None else core] for symbol, position, core in atoms]
    rows += [[f"cell {axis}", *vector] for axis, vector in zip("abc", content["cell"] or [], strict=False)]
    click.echo(tabulate(rows, ["", "x/Å", "y/Å", "z/Å", "core electrons"], floatfmt=".8f"))
    for note in file.notes:
        click.echo(note)
    write_json(json_path, content)


def report_biased(node: orm.WorkChainNode, json_path: Path | None) -> None:
    """Print and write the result of `sample` if there is one. Raise `ClickException` unless it succeeded."""
    if "biased" in node.outputs:
        result = summaries.biased_summary(node)
        method = f"Jastrow factor {summaries.jastrow_name(result['method'])}, seed {result['method']['seed']}"
        click.echo(
            "\n".join([*estimate_lines(result), _CAVEAT, method, cost_line(result), f"Run {node.uuid}"])
        )
        write_json(json_path, result)
    if not node.is_finished_ok:
        raise click.ClickException(cause_of(node))


def sample_command(file: Path, **options: Any) -> None:
    """Sample the determinant in a TREXIO file, and print its energy and biased forces."""
    found, launch = read_foreign_trexio(file), Launch.take_from(options)
    request = read_request(launch.profile, roles=["vmc"], **options)
    check_sampling(found.orbitals, request.settings, request.engine("vmc"))
    for note in found.notes:
        announce(note)
    open_profile(launch.profile, announce)
    if node := launch.run(filled(BiasedForcesWorkChain, biased_inputs(request, file, found.orbitals.system))):
        report_biased(node, launch.files.json_path)
