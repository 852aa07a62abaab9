"""This package holds the commands of the studies, which are made of many runs or jobs."""
