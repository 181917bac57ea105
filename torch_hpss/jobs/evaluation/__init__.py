"""`evaluate`: its rows, their trials on each song, and their scores."""
