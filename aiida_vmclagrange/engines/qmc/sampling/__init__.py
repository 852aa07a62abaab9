"""This package holds walkers, the propagators that advance them, and the processes that they run in.

A new way to advance walkers goes here, as one more `Propagator`. What is measured on the walk does not.
"""
