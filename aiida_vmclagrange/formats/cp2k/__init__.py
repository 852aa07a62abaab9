"""What CP2K reads and writes."""
