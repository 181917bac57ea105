"""The trained mode of `StreamingHPSS`. One `Step` serves a stream and a whole clip."""
