"""This package runs the SCF, the Z-vector response, DFT Hessians and the reference methods with PySCF.

All quantities are in atomic units. AO stands for atomic orbital, a function of the basis, and AOs are in
PySCF's order unless a docstring says otherwise. A `mole` is a PySCF `Mole` or `Cell`, and a `mean_field` is a
PySCF SCF object. A list with an item for each spin has one item if the determinant is restricted, and two
otherwise.
"""
