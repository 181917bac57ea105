"""Songs made from a corpus of hits, loops, notes and MIDI. Audio here is mono float32 NumPy at 44.1 kHz."""
