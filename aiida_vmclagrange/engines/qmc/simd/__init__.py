"""This package holds the tools that kernels are written with: compilation, SIMD numbers and their algebra.

Nothing here knows any physics. All code that depends on the internals of Numba or LLVM belongs here.
"""
