"""The tools that kernels are written with: compilation, SIMD numbers, and their linear algebra.

Nothing here knows any physics. All that leans on Numba's or LLVM's internals belongs here.
"""
