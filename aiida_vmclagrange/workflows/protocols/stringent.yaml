# Validation of forces and pressures.
basis: cc-pvtz
force_error: 3.0e-4
optimize:
  size: medium
  samples: 400000
