"""SCF and response with PySCF."""
