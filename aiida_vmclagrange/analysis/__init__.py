"""This package turns sampled blocks into results: error bars, fits, plans for more sampling, and figures."""
