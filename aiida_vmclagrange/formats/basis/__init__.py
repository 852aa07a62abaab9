"""This package reads basis sets and effective core potentials, from files and from PySCF's library."""
