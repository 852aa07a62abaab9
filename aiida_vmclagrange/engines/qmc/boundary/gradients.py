"""This module has the arrays in which the Coulomb sum and the wavefunction add up their gradients."""

from typing import NamedTuple

from aiida_vmclagrange.model.record import Array

# The first axis of a gradient says what is differentiated: ln Psi, or the local energy E_L.
LOG, ENERGY = 0, 1


class Gradients(NamedTuple):
    """`Gradients` holds the derivatives of ln Psi and of E_L for one group of walkers, in atomic units.

    Attributes:
        electrons: The derivatives by the electrons' positions, ([LOG, ENERGY], electron, 3).
        nuclei: The derivatives by the nuclei's positions at fixed electrons, ([LOG, ENERGY], atom, 3).
        strain: The derivatives by a strain that takes nuclei and electrons along, ([LOG, ENERGY], 6).
    """

    electrons: Array
    nuclei: Array
    strain: Array
