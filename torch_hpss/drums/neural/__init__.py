"""The default detector: a network finds the hits, and each drum's template is then adapted to them."""
