"""The files that are not audio: text, manifests and MIDI."""
