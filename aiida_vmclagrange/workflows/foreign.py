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
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.runtime.caching import calcfunction


@calcfunction
def import_orbitals(trexio: orm.SinglefileData | orm.FolderData) -> OrbitalsData:
    """Return the occupied orbitals of a TREXIO file, in the conventions that every step reads."""
    with tempfile.TemporaryDirectory() as folder:
        trexio.base.repository.copy_tree(folder)
        name = trexio.filename if isinstance(trexio, orm.SinglefileData) else ""
        orbitals = read_foreign_trexio(Path(folder) / name).orbitals
    filled = [np.full(matrix.shape[1], 2.0 if orbitals.restricted else 1.0) for matrix in orbitals.occupied]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "orbitals.h5"
        write_trexio(path, orbitals.system, list(orbitals.occupied), [0 * f for f in filled], filled)
        return OrbitalsData.from_file(path, scf_energy=None)


@calcfunction
def estimate_biased(orbitals: OrbitalsData, blocks: BlocksData) -> orm.Dict:
    """Return the energy and the biased forces. As a `Dict`, no query takes them for unbiased ones."""
    sums, symbols = blocks.get_model(), orbitals.base.attributes.get("symbols")
    none = Corrections.with_stress(np.zeros((len(sums), len(symbols), 3)), np.zeros((len(sums), 6)))
    result = assemble(tuple(symbols), sums, none)
    content: Json = {
        "symbols": symbols,
        "units": units_of("energy", *result.derivatives),
        "energy": result.energy.as_json(),
        "sampling": {"samples": result.samples, "core_seconds": result.core_seconds, "blocks": result.blocks},
        **{
            name: {"biased": result.with_both_errors(parts["biased"])}
            for name, parts in result.derivatives.items()
        },
        "error_bars": result.error_bars,
    }
    return orm.Dict(content)
