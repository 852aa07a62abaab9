"""The files of a job."""

LOG = "aiida.out"
BASIS = "basis.txt"
ECP = "ecp.txt"
GUESS = "guess.wfn"
TREXIO_STEM = "cp2k"
TREXIO = f"{TREXIO_STEM}.h5"
FIRST_MATRIX = f"{TREXIO_STEM}.dEdP.dat"
OTHER_MATRICES = "samples.dat"
RESULT = "response.txt"

# What basis and ECP are called inside their files.
ENTRY = "STORED"
