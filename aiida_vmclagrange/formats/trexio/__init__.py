"""This package reads and writes TREXIO files: those that pass between the steps, and those of other programs.

The format is described by Posenitskiy et al., J. Chem. Phys. 158, 174801 (2023), doi:10.1063/5.0148161.
"""
