"""This package holds the main loops of VMC and DMC, which turn a wavefunction into `Blocks`.

A run chooses its estimator and its accumulators, and says how their sums are cut into blocks.
"""
