"""This package converges the self-consistent field to a stable minimum of its energy."""
