"""The functionals on offer, by their names in libxc."""

# "lda" is Slater exchange with PZ81 correlation, and "b3lyp" has the VWN-RPA term, as in Gaussian.
FUNCTIONALS = {"lda": "lda_x,lda_c_pz", "pbe": "pbe,pbe", "pbe0": "pbe0", "b3lyp": "b3lypg", "hf": "hf"}
