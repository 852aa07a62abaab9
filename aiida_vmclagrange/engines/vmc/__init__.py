"""The built-in sampler and optimiser."""
