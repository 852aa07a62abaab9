"""This module has DMC's space warps: flows of the electrons around each nucleus that compress nothing.

Let Phi be the fixed-node ground state, and `d = ln(Phi / Psi)`. A warp whose gradient is the matrix A changes
the kinetic energy of d by `-<grad d . A . grad d>`, and no estimator over the walk sees that. For a flow
without a divergence it is zero wherever grad d has no preferred direction. VMC's warp would leave a few
millihartree/bohr along each bond.

With h a Gaussian, the flow along the direction e is the curl of `h e x r / 2`. It equals e at the nucleus,
and returns further out. The plain `h e` compresses, so it serves only within a core, whose two sides are
alike. In a cell h tapers off with the slope of `effective_distance`.
"""

import numpy as np

from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.qmc.simd.algebra import add_to, clear, dot, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, kernel
from aiida_vmclagrange.engines.qmc.simd.lanes import Vector, as_lanes, exp_minus, sqrt
from aiida_vmclagrange.engines.qmc.wavefunction.gradients import ENERGY, LOG
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array

# Each row has a flow's exponent, and 1 for the curl or 0 for the plain Gaussian. The most useful come first.
FLOWS = np.array([[2.5, 1], [1, 1], [6, 1], [0.4, 1], [2.5, 0], [0.15, 1], [15, 1], [6, 0], [15, 0]])


@inlined
def _add_flows(
    boundary: Boundary, flows: Array, x: Vector, drift: Vector, slope: Vector, sums: Array
) -> None:
    """Add the terms of one electron, at the offset x from an atom, to that atom's `sums` (flow, 2, 3).

    `drift` is `grad ln Psi`, and `slope` is `grad E_L`.
    """
    square = dot(x, x)
    r = sqrt(square)
    _, taper, taper_slope, _ = boundary.effective_distance(r)
    tapering, along_drift, along_slope = 0.5 * taper_slope / r, dot(x, drift), dot(x, slope)
    for k in range(len(flows)):
        gaussian, returns = exp_minus(flows[k, 0] * square), flows[k, 1]
        rise = gaussian * (tapering - flows[k, 0] * taper)  # half the slope of h, over r
        height = gaussian * taper + returns * rise * square
        add_to(sums[k], LOG, height, drift)
        add_to(sums[k], LOG, rise * (1 - returns - returns * along_drift), x)
        add_to(sums[k], ENERGY, height, slope)
        add_to(sums[k], ENERGY, -returns * rise * along_slope, x)


@kernel
def _derivatives(
    boundary: Boundary, nuclei: Array, flows: Array, all_positions: Array, gradients: Array, results: Array
) -> None:
    for group in range(len(all_positions)):
        positions, electron_gradients = as_lanes(all_positions)[group], as_lanes(gradients)[group]
        sums = as_lanes(results)[group]
        clear(sums)
        for atom in range(len(nuclei)):
            for i in range(len(positions)):
                nearest = boundary.displacement(vector(positions, i), vector(nuclei, atom))
                drift, slope = vector(electron_gradients[LOG], i), vector(electron_gradients[ENERGY], i)
                for image in range(boundary.pair_images()):
                    _add_flows(boundary, flows, boundary.image(nearest, image), drift, slope, sums[atom])


def derivatives(
    wavefunction: Wavefunction, flows: Array, positions: Array, electron_gradients: Array
) -> Array:
    """Return the derivatives of ln Psi and E_L along each flow, grouped (atom, flow, [LOG, ENERGY], 3).

    That of ln Psi includes half the logarithm of the flow's Jacobian. `flows` holds rows of `FLOWS`,
    `positions` is grouped (electron, 3), and `electron_gradients` is that of `LocalValues`.
    """
    nuclei = wavefunction.nuclei
    out = wavefunction.empty(len(positions), len(nuclei), len(flows), 2, 3)
    _derivatives(wavefunction.boundary, nuclei, flows.astype(out.dtype), positions, electron_gradients, out)
    return out
