"""The input files of electronic-structure programs: their atoms, cell, unit, charge and spin."""
