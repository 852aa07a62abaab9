"""This package holds cheaper versions of PySCF's integrals, their derivatives, and the functionals' names."""
