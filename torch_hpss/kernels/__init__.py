"""Fused forms of the hottest operations, for CPUs and CUDA. Each stands beside a tensor form in `ops`."""
