"""This package holds what is measured on a walk: one `Accumulator` for each observable.

A new observable goes here. It is given weighted samples, and does not know how the walkers advance.
"""
