"""This package is the built-in sampler, with the entry points `optimize`, `sample` and `diffuse`.

Each folder imports only from those below it:

    runs           the main loops of VMC and DMC
    optimization   the minimum of the energy in the Jastrow factor, and the correction for missing it
    accumulators   what is measured on a walk
    estimators     the energy's derivatives on each sample, and what lowers their variance
    sampling       walkers, and how they advance
    hamiltonian    the local energy
    wavefunction   the trial function: a determinant times a Jastrow factor
    boundary       boundary conditions
    basis          functions around one centre
    simd           how kernels are compiled and vectorised

All quantities are in atomic units. Psi is the trial function, E_L = H Psi / Psi is its local energy, and B is
the derivative of the energy by the orbitals' coefficients. A *sweep* gives every electron a chance to move,
and a *sample* is one walker after one sweep.

Kernels work on a *group* of walkers at once, one in each SIMD lane. A *grouped* array (a, b) has the shape
(group, a, b, lane), and its samples run by group and then by lane.
"""
