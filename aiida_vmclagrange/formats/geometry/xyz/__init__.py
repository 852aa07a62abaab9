"""This package reads XYZ and extended XYZ. ASE's reader names no line, and reads past a wrong atom count."""
