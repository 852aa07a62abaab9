"""Boundary conditions: displacements, images, basis functions at a point, and the Coulomb sum.

Another geometry, such as a slab, goes here as one more `Boundary`. No other folder subtracts two positions
or sums over a lattice.
"""
