"""This package holds the antisymmetric part of the wavefunction, behind the protocol `Determinant`.

A new kind of determinant goes here. Only `choice.py` may import an implementation.
"""
