"""This module names the files of a CP2K job."""

LOG = "aiida.out"
BASIS = "basis.txt"
ECP = "ecp.txt"
GUESS = "guess.wfn"
TREXIO_STEM = "cp2k"
TREXIO = f"{TREXIO_STEM}.h5"
FIRST_MATRIX = f"{TREXIO_STEM}.dEdP.dat"
OTHER_MATRICES = "samples.dat"
RESULT = "response.txt"

# The name that the basis and the ECP have inside their files.
ENTRY = "STORED"
