"""The local energy of given electron positions, and its derivatives.

A new term of the Hamiltonian goes here. Nothing here moves a walker or takes an average.
"""
