"""This package expands the SCF energy in orbital rotations, which both the SCF and the response need."""
