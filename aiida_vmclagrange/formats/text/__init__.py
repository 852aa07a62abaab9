"""This package reads text as users save it: files, lines, numbers, units and elements."""
