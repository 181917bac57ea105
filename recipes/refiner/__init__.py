"""A second stage for the low band of `neural`, where a kick and a bass note share the first stage's bins."""
