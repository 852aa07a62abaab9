"""This package writes the reference pages that follow from the code. Run `python -m docs.generator`."""
