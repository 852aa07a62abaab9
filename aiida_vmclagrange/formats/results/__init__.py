"""This package writes results for other programs, and reads reference forces from their files."""
