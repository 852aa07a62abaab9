"""Minimisation of the energy by the parameters of the Jastrow factor.

A new optimiser or test of convergence goes here. It is handed a `Propagator` that samples `Psi^2`, and
imports no particular one.
"""
