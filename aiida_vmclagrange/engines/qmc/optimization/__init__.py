"""This package minimises the energy in the Jastrow factor's parameters, and corrects for what that leaves.

A new optimiser or test of convergence goes here. It is handed a `Propagator` that samples `Psi^2`, and
imports no particular one. Throughout, p are the free parameters, O = d ln Psi / dp, g = dE/dp, and H = d2E /
dp2. The *excess* is the energy above its minimum, `g . H^-1 g / 2`, in hartree.
"""
