"""This package holds the programs that run inside a job: PySCF's steps and the built-in QMC sampler."""
