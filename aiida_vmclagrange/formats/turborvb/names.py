"""The files of a job."""

DECK = "turborvb.in"
LOG = "turborvb.out"
WAVEFUNCTION = "fort.10"
PSEUDO = "pseudo.dat"
# A record per generation when sampling, and per iteration when optimising.
RECORDS = "fort.12"
LAYOUT = "parminimized.d"
BLOCKS = "blocks.bin"
OVER = "turborvb.over"
STOP = "stop.dat"
REDUCER = "form_blocks.pl"
WATCHER = "stop_when_settled.pl"
