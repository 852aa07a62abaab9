"""This package has the settings and what passes between steps, as plain objects in atomic units."""
