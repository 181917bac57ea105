"""Drum hits by template adaptation."""
