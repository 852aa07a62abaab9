"""This package evaluates the local energy at given positions of the electrons, and its derivatives.

A new term of the Hamiltonian goes here. Nothing here moves a walker or takes an average.
"""
