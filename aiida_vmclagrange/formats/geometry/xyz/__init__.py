"""XYZ and extended XYZ. ASE's own reader names no line, and reads past a wrong atom count."""
