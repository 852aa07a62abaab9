"""The files that TurboRVB reads and writes."""
