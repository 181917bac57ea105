"""Measurements against peers. `python -m benchmarks` writes them into the docs."""
