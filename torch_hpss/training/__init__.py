"""What `train` is made of: songs, batches, optimisers and checkpoints."""
