"""This package writes the input files of TurboRVB and reads its output."""
