# Every setting, with the value that it has unless a protocol or the user changes it.
basis: cc-pvdz
ecp: ccecp
force_error: 3.0e-3
energy_error: null
max_sampling_jobs: 12

scf:
  xc: lda
  charge: 0
  spin: 0
  tolerance: 1.0e-7
  max_iterations: 100
  rescue: 0
  grid_level: 5
  keywords: {}

optimize:
  size: small
  two_body: pade
  four_body: true
  samples: 16000
  max_iterations: 200
  caution: 0
  keywords: {}

sample:
  samples: 60000
  blocks: 128
  keywords: {}

response:
  tolerance: 1.0e-6
  max_iterations: 50
  keywords: {}
