"""Audio files: finding, reading, resampling and writing them."""
