# Every setting, with the value that it has unless a protocol or the user changes it.
basis: cc-pvdz
ecp: ccecp
force_error: 3.0e-3
energy_error: null

scf_code: pyscf
vmc_code: builtin
cores: null  # for each job; by default those of one machine
max_core_hours: null
max_rounds: 12
max_parallel_jobs: null  # by default 16 in a queue, else 1
job_hours: 1.0  # what a sampling job should take

scf:
  xc: lda
  charge: 0
  spin: 0
  tolerance: 1.0e-7
  max_iterations: 100
  rescue: 0
  grid_level: 5
  cutoff: 300  # CP2K: plane waves of the density, in Ry
  padding: 7.0  # CP2K: vacuum on each side of a molecule, in bohr
  separable_ecp: true  # CP2K: in a crystal, expand the ECP in projectors, which is far faster
  keywords: {}
  options: {}

optimize:
  size: small
  two_body: pade
  four_body: true
  orbitals: false  # optimise them too
  samples: 16000
  max_iterations: 200
  caution: 0
  keywords: {}
  options: {}

sample:
  samples: 60000  # of the pilot
  blocks: 128
  keywords: {}
  options: {}

response:
  tolerance: 1.0e-4  # of the residual, relative to B
  max_iterations: 50
  keywords: {}
  options: {}
