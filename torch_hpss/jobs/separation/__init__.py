"""`separate`, and how it batches short files."""
