"""Kernels as vector instructions, which LLVM compiles for this processor when each is first used."""
