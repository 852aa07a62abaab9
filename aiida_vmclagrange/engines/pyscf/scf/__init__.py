"""This package converges the self-consistent field (SCF) to a stable minimum of its energy."""
