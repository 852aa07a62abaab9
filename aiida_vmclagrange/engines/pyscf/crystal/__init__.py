"""This package holds the Kohn-Sham theory of a crystal at the Gamma point, for the SCF and the response.

The overlap and the kinetic energy are PySCF's lattice sums. All potentials act in plane waves, onto which the
AOs are projected. PySCF's own periodic code has no derivative of an ECP, and takes minutes for its matrix.
"""
