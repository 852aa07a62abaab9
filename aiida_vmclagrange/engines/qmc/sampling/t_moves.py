"""This module offers T-moves: the part of a nonlocal ECP that DMC can sample without a sign problem.

An electron hops to another point of its sphere around a core, at the rate `-V(r, r') Psi' / Psi` where that
is positive. Each electron has its own chance in a step, which keeps the method size-consistent:
Casula, Moroni, Sorella and Filippi, J. Chem. Phys. 132, 154113 (2010), doi:10.1063/1.3380831.

The hop keeps detailed balance for `Psi^2` at any time step, which lowers that step's error:
Anderson and Umrigar, J. Chem. Phys. 154, 214110 (2021), doi:10.1063/5.0052838. They choose among the points
of a quadrature. Here one random point is offered, which gives the same rates for one ratio of Psi.
"""

from aiida_vmclagrange.engines.qmc.basis.channels import legendre_series, radial
from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.qmc.hamiltonian.ecp import Potentials
from aiida_vmclagrange.engines.qmc.simd.algebra import (
    clear,
    dot,
    minus,
    plus,
    set_where,
    smaller,
    times,
    vector,
)
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector, if_less, sqrt
from aiida_vmclagrange.model.record import Array


@inlined
def _strength(potentials: Potentials, atom: int, x: Vector, channels: Array) -> Lanes:
    """Return a core's strength: a bound on |V| over the sphere through the offset x.

    It also puts the coefficients of V's Legendre series into `channels`.
    """
    r, total = sqrt(dot(x, x)), 0.0
    for channel in range(len(channels)):
        value = (2 * channel + 1) * radial(potentials.channels[atom, channel], r, 1 / r)[0]
        channels[channel] = if_less(r, potentials.cutoffs[atom], value, 0.0)
        total -= smaller(channels[channel], -channels[channel])
    return total


@routine
def _walk_cores(
    boundary: Boundary, potentials: Potentials, point: Vector, mark: Lanes, channels: Array, series: Array
) -> tuple[Lanes, Lanes, Vector]:
    """Return the sum of all cores' strengths at `point`, and the strength and the offset of the chosen core.

    That is the core at which the running sum passes `mark`. Its Legendre coefficients go into `series`.
    """
    total, chosen, offset = 0.0, 0.0, point
    clear(series)
    for atom in range(len(potentials.nuclei)):
        if potentials.cutoffs[atom] > 0:
            nearest = boundary.displacement(point, vector(potentials.nuclei, atom))
            for image in range(boundary.images_within(potentials.cutoffs[atom])):
                x = boundary.image(nearest, image)
                strength = _strength(potentials, atom, x, channels)
                takes = if_less(mark, total, 0.0, strength)
                chosen, total = if_less(0.0, takes, strength, chosen), total + strength
                offset = (
                    if_less(0.0, takes, x[0], offset[0]),
                    if_less(0.0, takes, x[1], offset[1]),
                    if_less(0.0, takes, x[2], offset[2]),
                )
                for channel in range(len(channels)):
                    set_where(takes, channels[channel], series[channel], 0)
    return total, chosen, offset


@routine
def offer(
    boundary: Boundary,
    potentials: Potentials,
    old: Vector,
    noise: Vector,
    choice: Lanes,
    channels: Array,
    series: Array,
) -> tuple[Vector, Lanes, Lanes]:
    """Offer the electron at `old` a point on its sphere around a core.

    The uniform number `choice` picks the core in proportion to its strength, and the three normal numbers of
    `noise` pick the direction. `channels` (channel,) and `series` (channel, 2) are work arrays.

    Returns:
        The point; the rate, which is -V over the probability of picking that core, and zero outside every
        core; and the odds, which are the probability of picking it on the way back over that on the way
        there.
    """
    total = _walk_cores(boundary, potentials, old, choice, channels, series)[0]
    _, strength, offset = _walk_cores(boundary, potentials, old, choice * total, channels, series)
    r, direction = sqrt(dot(offset, offset)), times(1 / sqrt(dot(noise, noise)), noise)
    potential = legendre_series(series, dot(direction, offset) / r)[0]
    new = plus(minus(old, offset), r, direction)
    back = _walk_cores(boundary, potentials, new, choice, channels, series)[0]
    return new, if_less(0.0, strength, -potential * total / strength, 0.0), total / back


@inlined
def probability(time_step: float, rate: Lanes, odds: Lanes, ratio: Lanes, real_ratio: Lanes) -> Lanes:
    """Return the probability of taking an `offer` with this `rate` and these `odds`.

    `ratio` is the ratio of Psi, of which only the modulus counts, and `real_ratio` is its real part. Where
    the probability would pass 1 in one direction, it is cut in both alike. A negative result means never.
    """
    return smaller(odds * ratio * ratio, time_step * rate * real_ratio)
