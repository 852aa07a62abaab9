"""This package has the studies, which are WorkChains made of many runs, and what only they share."""
