"""The labeller of `array`, and its recordings."""
