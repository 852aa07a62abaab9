"""This package expands the SCF energy in orbital rotations, for the SCF and the response alike."""
