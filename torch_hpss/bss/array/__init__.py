"""Our best for a microphone pair."""
