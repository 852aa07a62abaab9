"""This module prints a study's result, and writes its JSON, its figure and its other files."""

from pathlib import Path
from typing import Any

import click

from aiida_vmclagrange.cli.output import announce, write_json
from aiida_vmclagrange.cli.studies.files import StudyFiles
from aiida_vmclagrange.cli.studies.tables import study_text
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.runtime.claims import has_ended
from aiida_vmclagrange.workflows.readout.provenance import cause_of
from aiida_vmclagrange.workflows.readout.study_summaries import study_name, study_summary
from aiida_vmclagrange.workflows.readout.ways_on import way_on

_LISTS = ("label", "reference")
_FINAL_FAILURES = {"relax": "ERROR_FALLS_APART", "vibrations": "ERROR_LINEAR_BUT_BENT"}


def _has_failed_for_good(node: Any) -> bool:
    """Say whether the study has failed in a way that running it again cannot mend."""
    label = _FINAL_FAILURES.get(study_name(node) or "")
    return label is not None and node.exit_status == node.process_class.exit_codes[label].status


def report_study(
    node: Any, json_path: Path | None, figure_path: Path | None, files: StudyFiles | None = None
) -> None:
    """Print and write the result that the study has so far.

    Raises:
        ClickException: If the study has not succeeded, or if a validation's verdict is "failed".
    """
    name, result = study_name(node), {}
    if figure_path and name in (*_LISTS, "relax"):
        what = "a relaxation" if name == "relax" else "a list of frames"
        raise InputError(f"Node {node.pk} is {what}, which has no figure.")
    if name in _LISTS or "result" in node.outputs:
        result = study_summary(node)
        click.echo(study_text(result))
        write_json(json_path, result)
        if files:
            files.write(result)
        if figure_path:
            from aiida_vmclagrange.analysis.figures import save_figure  # Matplotlib is slow to import

            save_figure(result, figure_path)
            announce(f"Wrote {figure_path}.")
    if not node.is_finished_ok:
        resumes = has_ended(node) and not _has_failed_for_good(node)
        raise click.ClickException(cause_of(node) + way_on(node) * resumes)
    if result.get("verdict") == "failed":
        raise click.ClickException("The validation failed.")
