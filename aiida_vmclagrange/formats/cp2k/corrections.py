"""This module reads the corrections to the forces and the pressure from the output of a response run."""

import re
from pathlib import Path

import numpy as np

from aiida_vmclagrange.errors import NotFinite, OutputCutShort, OutputInconsistent, ResponseNotConverged
from aiida_vmclagrange.formats.cp2k.log import number
from aiida_vmclagrange.formats.cp2k.sources import SOURCE_NORM, source_scales
from aiida_vmclagrange.model.blocks import Corrections
from aiida_vmclagrange.model.orbitals import ATOMIC_PRESSURE_IN_GPA, System
from aiida_vmclagrange.model.record import Array

# The largest net force per atom, for a B of unit norm. The corrections of such a B are near 1e-2.
_NET_FORCE_TOLERANCE = 2e-3
# The largest net force of coarse solves, relative to their forces. It measures the grid's error in the noise.
_COARSE_NET_FORCE = 0.4
# The lines of DEBUG_STRESS that add up to a solve's pressure, in GPa. The Hartree terms are printed halved.
_PRESSURE_TERMS = {
    "Wz": 1,
    "VOL 1st v_H[n_z]*n_in": 2,
    "VOL 2nd v_H[n_in]*n_z": 2,
    "VOL 1st eps_XC[n_in]*n_z": 1,
    "Stress Response": 1,
}


def _require_converged(log: str, count: int) -> None:
    if re.search(r"^ +\d+ +P?CG .*(NaN|Infinity)", log, re.MULTILINE):
        raise NotFinite("it is the residual of the response")
    # CP2K only warns, and goes on to print forces.
    if (converged := log.count("The linear solver converged")) != count:
        if "linear solver didn't converge" not in " ".join(log.replace("***", " ").split()):
            raise OutputCutShort(f"CP2K reports {converged} solves for {count} blocks")
        raise ResponseNotConverged(f"{count - converged} of {count} solves reached their iteration limit")


def _energy_gradients(result: str, count: int, atoms: int) -> Array:
    """Return the gradients that CP2K calls response forces, with the shape (solves, atoms, 3)."""
    rows = result.partition("error sampling [Hartree/Bohr]\n")[2].splitlines()
    if len(rows) != count * (atoms + 1) or not result.endswith("\n"):
        raise OutputCutShort("CP2K's file of response forces is incomplete")
    del rows[:: atoms + 1]
    fields = [row[start : start + 20].strip() for row in rows for start in (5, 25, 45)]
    return np.array([number(field) for field in fields]).reshape(count, atoms, 3)


def _without_net_force(forces: Array, coarse: bool) -> Array:
    """Remove the net force that arises because the grid does not move with the atoms, if it is small."""
    net = forces.mean(axis=1, keepdims=True)
    if coarse:
        # A lone atom has nothing but its net force.
        rest = np.linalg.norm(forces - net)
        if rest and np.linalg.norm(forces.sum(axis=1)) > _COARSE_NET_FORCE * rest:
            raise OutputInconsistent("the coarse grid gives the corrections a net force, so raise scf.cutoff")
    elif (share := np.abs(net).max() / SOURCE_NORM) > _NET_FORCE_TOLERANCE:
        raise OutputInconsistent(
            f"the correction has a net force of {share:.1e} per atom and unit of B, so raise scf.cutoff"
        )
    return forces - net


def _pressures(log: str, result: str, count: int) -> Array:
    """Return the pressure of each solve in hartree/bohr³, as the sum of the terms in the log.

    CP2K writes the whole stress only for the first right-hand side, which serves to check that sum.
    """
    pressures = np.zeros(count)
    for term, weight in _PRESSURE_TERMS.items():
        values = re.findall(rf"^ STRESS\| {re.escape(term)} +(\S+) +\S+$", log, re.MULTILINE)
        if len(values) != count:
            raise OutputCutShort(
                f"CP2K printed the stress term '{term}' {len(values)} times for {count} blocks"
            )
        pressures += [weight * number(value) for value in values]
    rows = result.partition("RESPONSE PRESSURE [GPa]\n")[2].splitlines()[:3]
    if len(rows) != 3:
        raise OutputCutShort("CP2K's result file has no pressure")
    written = -np.mean(
        [number(row[50 + 15 * axis : 65 + 15 * axis].strip()) for axis, row in enumerate(rows)]
    )
    if not np.isclose(pressures[0], written, rtol=1e-6, atol=1e-6 * SOURCE_NORM):
        raise OutputInconsistent(
            f"CP2K's stress terms add up to {pressures[0]:.6g}, not to its {written:.6g}"
        )
    return pressures / ATOMIC_PRESSURE_IN_GPA


def read_corrections(
    log: str, path: Path, system: System, gradients: Array, coarse: bool = False
) -> Corrections:
    """Return the correction that each block's orbital gradient B gives, or raise a `StepFailure`.

    Args:
        log: The text of CP2K's log.
        path: CP2K's file of response forces.
        gradients: The B of each block, with the shape (blocks, AOs, occupied orbitals).
        coarse: Whether the solves were coarse, and so may have a larger net force.
    """
    count, scales = len(gradients), source_scales(gradients)
    _require_converged(log, count)
    result = path.read_text(errors="replace") if path.is_file() else ""
    forces = _without_net_force(-_energy_gradients(result, count, len(system.symbols)), coarse)
    pressure = None if system.cell is None else scales * _pressures(log, result, count)
    return Corrections(scales[:, None, None] * forces, pressure)
