# The production settings of Nakano, Battaglia and Hutter: LDA-PZ, cc-pVTZ, the medium Pade Jastrow
# factor with four-body terms, and an energy good to 0.1 mHa.
basis: cc-pvtz
force_error: null
energy_error: 1.0e-4
optimize:
  size: medium
  form: paper
  four_body: true
  samples: 100000
  max_iterations: 300
scf:
  cutoff: 600
  padding: 8.0
dmc:
  time_step: 0.01
