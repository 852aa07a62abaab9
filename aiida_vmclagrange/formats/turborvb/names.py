"""This module names the files of a TurboRVB job."""

DECK = "turborvb.in"
LOG = "turborvb.out"
WAVEFUNCTION = "fort.10"
PSEUDO = "pseudo.dat"
# This file has one record for each generation when sampling, and for each iteration when optimising.
RECORDS = "fort.12"
LAYOUT = "parminimized.d"
BLOCKS = "blocks.bin"
# The job script creates this file once TurboRVB has ended.
OVER = "turborvb.over"
STOP = "stop.dat"
REDUCER = "form_blocks.pl"
WATCHER = "stop_when_settled.pl"
