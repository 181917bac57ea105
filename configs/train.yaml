# Every training setting, at its default.
version: 1
train:
  steps: 1000
  batch_size: 4        # for each process
  crop_seconds: 3
  learning_rate: 0.003
  remix: 0.5           # the share of crops whose drums come from elsewhere
  gain_db: 5           # the drums' level varies by this much either way
  validation: 0.2      # the share of songs held out, or a list of their names
  validate_every: 50
  channels: 16
  sample_rate: null    # that of the first song
  seed: 0
