"""The ringing network of `neural`, trained behind the first network and the refiner."""
