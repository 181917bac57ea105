"""Audio files, dataset layouts, room mixing and the demo song."""
