"""Kohn-Sham theory of a crystal at the Gamma point, for PySCF's SCF and this package's response.

Overlap and kinetic energy are PySCF's lattice sums. All potentials act in plane waves, onto which the AOs are
projected. PySCF's own have no derivative of a core potential, and take minutes for its matrix.
"""
