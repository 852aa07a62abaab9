"""The space warps of DMC: flows of the electrons around each nucleus that compress nothing.

A warp with the gradient A changes the kinetic energy of what DMC adds to Psi, by `-<grad d . A . grad d>`
with `d = ln(Phi / Psi)`. No estimator over the walk sees that. Without a divergence it is zero wherever
grad d has no preferred direction, while VMC's warp would leave a few millihartree/bohr along each bond.

With h a Gaussian, the flow along e is the curl of `h e x r / 2`: it is e at the nucleus, and returns outside.
The plain `h e` compresses, so it serves only within a core, whose two sides are alike. In a cell h tapers off
with the slope of `level_off`.
"""

import numpy as np

from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.qmc.simd.algebra import add_to, clear, dot, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, kernel
from aiida_vmclagrange.engines.qmc.simd.lanes import Vector, as_lanes, exp_minus, sqrt
from aiida_vmclagrange.engines.qmc.wavefunction.terms import ENERGY, LOG
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array

# Rows of (exponent, 1 if it returns or else 0), the most useful first.
FLOWS = np.array([[2.5, 1], [1, 1], [6, 1], [0.4, 1], [2.5, 0], [0.15, 1], [15, 1], [6, 0], [15, 0]])


@inlined
def _add_flows(
    boundary: Boundary, flows: Array, x: Vector, drift: Vector, slope: Vector, sums: Array
) -> None:
    """Those of one atom, at one electron."""
    square = dot(x, x)
    r = sqrt(square)
    _, taper, taper_slope, _ = boundary.level_off(r)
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
        positions, by_electrons = as_lanes(all_positions)[group], as_lanes(gradients)[group]
        sums = as_lanes(results)[group]
        clear(sums)
        for atom in range(len(nuclei)):
            for i in range(len(positions)):
                nearest = boundary.displacement(vector(positions, i), vector(nuclei, atom))
                drift, slope = vector(by_electrons[LOG], i), vector(by_electrons[ENERGY], i)
                for image in range(boundary.pair_images()):
                    _add_flows(boundary, flows, boundary.image(nearest, image), drift, slope, sums[atom])


def derivatives(wavefunction: Wavefunction, flows: Array, positions: Array, by_electrons: Array) -> Array:
    """Grouped (atom, flow, [LOG, ENERGY], 3). That of ln Psi includes half the logarithm of the Jacobian."""
    nuclei = wavefunction.nuclei
    out = wavefunction.empty(len(positions), len(nuclei), len(flows), 2, 3)
    _derivatives(wavefunction.boundary, nuclei, flows.astype(out.dtype), positions, by_electrons, out)
    return out
