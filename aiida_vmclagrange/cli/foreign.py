"""`sample FILE` and `show FILE`: other programs' TREXIO files."""

import json
from pathlib import Path
from typing import Any

import click
from aiida import orm
from tabulate import tabulate

from aiida_vmclagrange.cli.output import announce, estimate_lines, require_writable
from aiida_vmclagrange.cli.request import chosen_engine, launch
from aiida_vmclagrange.formats.foreign_trexio import ForeignFile, read_foreign_trexio
from aiida_vmclagrange.formats.settings_file import read_settings
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM
from aiida_vmclagrange.workflows.biased import BiasedForcesWorkChain
from aiida_vmclagrange.workflows.forces import seed_of
from aiida_vmclagrange.workflows.foreign import check_sampling
from aiida_vmclagrange.workflows.profile import open_profile
from aiida_vmclagrange.workflows.settings import resolve, shorthand

BIASED_PROCESS_TYPE = "aiida.workflows:vmclagrange.biased"
_CAVEAT = "These forces are BIASED: the correction needs the SCF, which a TREXIO file does not hold."


def _description(file: ForeignFile) -> dict[str, Any]:
    system = file.orbitals.system
    return {
        "symbols": list(system.symbols),
        "units": {"positions": "angstrom", "cell": "angstrom"},
        "positions": (system.positions * BOHR_IN_ANGSTROM).tolist(),
        "cell": None if system.cell is None else (system.cell * BOHR_IN_ANGSTROM).tolist(),
        "core_electrons": [ecp.core_electrons if ecp.local or ecp.channels else None for ecp in system.ecps],
        "electrons": list(file.orbitals.electrons),
        "charge": round(system.charges.sum()) - sum(file.orbitals.electrons),
        "notes": file.notes,
    }


def describe_file(path: Path, json_path: Path | None) -> None:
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
    if json_path:
        json_path.write_text(json.dumps(content, indent=1) + "\n")


def report_biased(node: orm.WorkChainNode, json_path: Path | None) -> None:
    if "biased" in node.outputs:
        method = {"jastrow": node.inputs.optimize.parameters["size"], "seed": seed_of(node)}
        result = {"uuid": node.uuid, **node.outputs.biased.get_dict(), "method": method}
        closing = "Jastrow factor {jastrow}, seed {seed}, {samples:,} samples".format(
            **method, **result["sampling"]
        )
        click.echo("\n".join([*estimate_lines(result), _CAVEAT, closing, f"Run {node.uuid}"]))
        if json_path:
            json_path.write_text(json.dumps(result | {"target_met": node.is_finished_ok}, indent=1) + "\n")
    if not node.is_finished_ok:
        raise click.ClickException(
            node.exit_message or f"Run {node.pk} has no result; see `verdi process report`."
        )


def sample_command(
    file: Path,
    protocol: str,
    seed: int | None,
    settings_path: Path | None,
    json_path: Path | None,
    submit: bool,
    label: str | None,
    group: str | None,
    profile: str | None,
    **options: Any,
) -> None:
    found = read_foreign_trexio(file)
    settings = resolve(
        protocol, read_settings(settings_path) if settings_path else None, shorthand(**options)
    )
    check_sampling(found.orbitals, settings, chosen_engine(settings, "vmc", profile))
    require_writable(json_path)
    for note in found.notes:
        announce(note)
    open_profile(profile, announce)
    builder = BiasedForcesWorkChain.get_builder_from_protocol(file, protocol, seed=seed, overrides=settings)
    if node := launch(builder, submit, json_path, label, group):
        report_biased(node, json_path)
