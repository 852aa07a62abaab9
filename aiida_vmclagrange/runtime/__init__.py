"""This package alone may use the internals of AiiDA, plumpy and SQLAlchemy.

`tests/runtime` fails when one of these internals changes.
"""
