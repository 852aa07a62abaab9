"""This package reads and writes files: those of users, and those of CP2K, TurboRVB and TREXIO."""
