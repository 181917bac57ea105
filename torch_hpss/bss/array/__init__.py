"""Our best for 2 to 8 microphones in a room."""
