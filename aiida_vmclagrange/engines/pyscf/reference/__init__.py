"""This package computes the energies and forces of the reference methods."""
