"""Both networks of `neural`, trained further together on songs that hold what they fail on."""
