"""This package holds what passes between a job and the process that submits it."""
