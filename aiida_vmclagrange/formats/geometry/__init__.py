"""This package reads and writes structure files. `structures.py` chooses the reader of each format."""
