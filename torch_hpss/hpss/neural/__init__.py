"""The default method: a small trained network."""
