"""HPSS of live audio."""
