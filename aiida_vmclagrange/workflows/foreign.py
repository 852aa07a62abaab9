"""This module has the calcfunctions for another program's TREXIO file, whose SCF is not at hand."""

import tempfile
from pathlib import Path

import numpy as np
from aiida import orm

from aiida_vmclagrange.analysis.jackknife import assemble
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.records import BlocksData
from aiida_vmclagrange.data.versions import units_of
from aiida_vmclagrange.formats.trexio.foreign import read_foreign_trexio
from aiida_vmclagrange.formats.trexio.orbitals import write_trexio
from aiida_vmclagrange.model.blocks import Corrections
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.record import Array
from aiida_vmclagrange.runtime.caching import calcfunction
from aiida_vmclagrange.workflows.readout.summaries import estimates


def orbitals_node(orbitals: Orbitals, energies: list[Array]) -> OrbitalsData:
    """Return a node for occupied orbitals that no SCF job has written, with their `energies` in hartree."""
    occupied = list(orbitals.occupied)
    filling = [np.full(matrix.shape[1], 2.0 / len(occupied)) for matrix in occupied]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "orbitals.h5"
        write_trexio(path, orbitals.system, occupied, energies, filling)
        return OrbitalsData.from_file(path, scf_energy=None)


@calcfunction
def import_orbitals(trexio: orm.SinglefileData | orm.FolderData) -> OrbitalsData:
    """Return the occupied orbitals of a TREXIO file, in the conventions that every step reads."""
    with tempfile.TemporaryDirectory() as folder:
        trexio.base.repository.copy_tree(folder)
        name = trexio.filename if isinstance(trexio, orm.SinglefileData) else ""
        orbitals = read_foreign_trexio(Path(folder) / name).orbitals
    return orbitals_node(orbitals, [np.zeros(matrix.shape[1]) for matrix in orbitals.occupied])


@calcfunction
def estimate_biased(orbitals: OrbitalsData, blocks: BlocksData) -> orm.Dict:
    """Return the energy and the biased forces. As a `Dict`, no query takes them for unbiased ones."""
    sums, symbols = blocks.get_model(), orbitals.base.attributes.get("symbols")
    none = Corrections.with_stress(np.zeros((len(sums), len(symbols), 3)), np.zeros((len(sums), 6)))
    result = assemble(tuple(symbols), sums, none)
    content = {"symbols": symbols, "units": units_of("energy", *result.derivatives)}
    return orm.Dict(content | estimates(result, ["biased"]))
