"""The estimators of the energy, the forces and B = dE/dC, and what lowers their variance.

A new observable goes here. It takes weighted samples from a `Propagator`, and imports no particular one.
Those here need independent walkers whose weighted samples stand for `Psi^2`.
"""
