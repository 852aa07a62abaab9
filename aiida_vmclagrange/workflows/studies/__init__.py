"""WorkChains made of many runs: validation, labelling and benchmarks."""
