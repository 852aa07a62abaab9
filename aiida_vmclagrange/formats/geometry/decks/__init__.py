"""This package reads the atoms, cell, unit, charge and spin in the input files of other programs."""
