"""The trained mode of `StreamingHPSS`. One function serves a stream and a whole clip: `step.advance`."""
