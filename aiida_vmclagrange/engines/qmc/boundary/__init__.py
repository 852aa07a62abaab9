"""This package holds the boundary conditions: displacements, images, lattice sums and the Coulomb energy.

Another geometry, such as a slab, goes here as one more `Boundary`. No other folder subtracts two positions or
sums over a lattice. All quantities are in atomic units, and the shapes given here leave out the SIMD lanes.
"""
