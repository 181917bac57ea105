"""The parts of the Python interface that need more than torch. `torch_hpss` imports each on first use."""
