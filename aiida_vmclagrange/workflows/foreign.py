"""The calcfunctions for another program's TREXIO file, whose SCF is not at hand."""

import tempfile
from pathlib import Path

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_vmclagrange.analysis.jackknife import assemble
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.records import BlocksData
from aiida_vmclagrange.data.versions import UNITS
from aiida_vmclagrange.formats.trexio.foreign import read_foreign_trexio
from aiida_vmclagrange.formats.trexio.orbitals import write_trexio
from aiida_vmclagrange.model.blocks import Corrections
from aiida_vmclagrange.model.record import Json


@calcfunction
def import_orbitals(trexio: orm.SinglefileData | orm.FolderData) -> OrbitalsData:
    """The occupied orbitals, in the conventions that every step reads."""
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
    """The energy and the biased forces. This is no `ForcesData`, so that no query takes them for unbiased."""
    sums, symbols = blocks.get_model(), orbitals.base.attributes.get("symbols")
    no_pressure = np.zeros(len(sums)) if sums.measures("volume") else None
    result = assemble(tuple(symbols), sums, Corrections(np.zeros((len(sums), len(symbols), 3)), no_pressure))
    content: Json = {
        "symbols": symbols,
        "units": {name: UNITS[name] for name in ("energy", "forces", *["pressure"] * bool(result.pressure))},
        "energy": result.energy.as_json(),
        "sampling": {"samples": result.samples, "core_seconds": result.core_seconds, "blocks": result.blocks},
        "forces": {"biased": result.with_both_errors(result.forces["biased"])},
        "error_bars": result.error_bars,
    }
    if result.pressure:
        content["pressure"] = {"biased": result.with_both_errors(result.pressure["biased"])}
    return orm.Dict(content)
