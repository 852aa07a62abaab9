"""This package turns the files of a job that has ended into output nodes or an exit code."""
