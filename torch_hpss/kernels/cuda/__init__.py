"""Kernels as Triton source, which Triton compiles for the GPU when each is first used."""
