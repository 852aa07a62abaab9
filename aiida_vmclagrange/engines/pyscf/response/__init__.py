"""This package solves the Z-vector equations, which give the correction to the forces and the stress."""
