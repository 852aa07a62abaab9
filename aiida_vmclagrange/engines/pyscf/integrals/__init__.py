"""This package makes the integrals of PySCF cheaper, and names its functionals."""
