"""Demixing that a time-frequency mask steers."""
