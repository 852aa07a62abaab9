"""This package writes the input files of CP2K and reads its output."""
