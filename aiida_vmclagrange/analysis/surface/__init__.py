"""This package finds minima and harmonic vibrations from noisy QMC forces, guided by DFT's Hessian."""
