"""The arrays in which the kernels keep the work on one group of walkers, and leave their results.

`bar_x` is the derivative of the local energy by x.
"""

from typing import NamedTuple

from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array


class JastrowTerms(NamedTuple):
    """To electron i the Gaussian terms are `chi_i . fields_i`; the first axis is the electron."""

    chi: Array
    chi_gradients: Array
    chi_laplacians: Array
    fields: Array  # one_body + pair . (the sum of the other electrons' chi)
    bar_fields: Array
    exponents: Array  # all terms of J that hold this electron
    bar_exponents: Array
    gradient: Array
    spare: Array  # three vectors over the functions


class DeterminantTerms(NamedTuple):
    """With A the orbitals' values and K the Hamiltonian acting on them, the energy is `tr(A^-1 K)`."""

    aos: Array
    h_aos: Array  # the terms of the Hamiltonian that move electron i, applied to the AOs
    rows: Array  # d ln D / d aos
    orbitals: Array
    inverse: Array  # d ln D / d orbitals
    bar_orbitals: Array
    elimination: Array
    ao_gradients: Array
    spare: Array  # one vector over the AOs


def jastrow_terms(wavefunction: Wavefunction) -> JastrowTerms:
    n, m = wavefunction.electrons, len(wavefunction.jastrow_tables.one_body)
    shapes = (n, m), (n, m, 3), (n, m), (n, m), (n, m), (n,), (n,), (n, 3), (3, m)
    return JastrowTerms(*(wavefunction.empty(*shape) for shape in shapes))


def determinant_terms(wavefunction: Wavefunction) -> DeterminantTerms:
    n, (_, k, m) = wavefunction.electrons, wavefunction.coefficients.shape
    shapes = (n, m), (n, m), (n, m), (n, k), (n, k), (n, k), (k, 2 * k), (m, 3), (m,)
    return DeterminantTerms(*(wavefunction.empty(*shape) for shape in shapes))


# The first axis of a gradient array says what is differentiated.
LOG, ENERGY = 0, 1
