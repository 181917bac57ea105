"""Songs with stems or with annotations: their layouts, and which files make each part."""
