"""Users' own models and weights."""
