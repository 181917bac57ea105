"""The side network of `neural`, trained on stereo songs behind the other two."""
