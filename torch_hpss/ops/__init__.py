"""Tensor building blocks shared by every method."""
