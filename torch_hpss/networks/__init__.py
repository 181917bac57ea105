"""The blocks that our networks share, and the shipped weights with their credits."""
