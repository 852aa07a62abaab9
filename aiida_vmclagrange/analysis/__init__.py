"""Statistics of sampled blocks."""
