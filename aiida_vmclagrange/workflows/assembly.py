"""This module has the calcfunctions that merge samples and assemble forces between the jobs."""

from typing import Any

from aiida import orm

from aiida_vmclagrange.analysis.coarse_response import joined_rounds, shifted_to_tight
from aiida_vmclagrange.analysis.jackknife import assemble
from aiida_vmclagrange.data.records import BlocksData, CorrectionsData, ForcesData
from aiida_vmclagrange.data.structures import site_symbols
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.runtime.caching import calcfunction
from aiida_vmclagrange.workflows.readout.link_labels import numbered


@calcfunction
def merge_blocks(most: orm.Int, **runs: BlocksData) -> BlocksData:
    """Return the blocks of all runs, regrouped into at most `most` blocks."""
    merged = Blocks.concatenate([runs[name].get_model() for name in sorted(runs)])
    return BlocksData.holding(merged.regrouped(most.value))


def merge_runs(runs: list[BlocksData], most: int) -> BlocksData:
    """Call `merge_blocks` on a list of runs, in their order."""
    return merge_blocks(orm.Int(most), **numbered(runs))


@calcfunction
def join_rounds(most: orm.Int, **rounds: Any) -> dict[str, orm.Data]:
    """Join the `blocks` and `corrections` of several rounds into at most `most` blocks, and return both."""
    solved = [
        (own["blocks"].get_model(), own["corrections"].get_model()) for _, own in sorted(rounds.items())
    ]
    blocks, corrections = joined_rounds(solved, most.value)
    return {"blocks": BlocksData.holding(blocks), "corrections": CorrectionsData.holding(corrections)}


@calcfunction
def anchor_corrections(
    blocks: BlocksData, coarse: CorrectionsData, tight: CorrectionsData
) -> CorrectionsData:
    """Shift the blocks' `coarse` corrections so that they agree with the `tight` ones of the two halves."""
    return CorrectionsData.holding(
        shifted_to_tight(blocks.get_model(), coarse.get_model(), tight.get_model())
    )


@calcfunction
def assemble_forces(
    structure: orm.StructureData, blocks: BlocksData, corrections: CorrectionsData
) -> ForcesData:
    """Return the biased forces, their correction and the sum, with the errors of one joint jackknife."""
    return ForcesData.holding(
        assemble(tuple(site_symbols(structure)), blocks.get_model(), corrections.get_model())
    )
