"""This package is the command line: its options, and what it prints."""
