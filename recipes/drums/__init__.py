"""The network that finds drum hits, and its songs."""
