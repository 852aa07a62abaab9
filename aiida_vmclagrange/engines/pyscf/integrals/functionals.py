"""This module maps the names of the functionals on offer to their names in PySCF and libxc."""

# "lda" is Slater exchange with PZ81 correlation, and "b3lyp" has the VWN-RPA term, as in Gaussian.
FUNCTIONALS = {"lda": "lda_x,lda_c_pz", "pbe": "pbe,pbe", "pbe0": "pbe0", "b3lyp": "b3lypg", "hf": "hf"}
