# Miyamoto and others, table 1: each stem's share of energy in the two parts.
# The paper gives no sigmas or window, so those are ours.
version: 1
methods:
  - filter
  - name: long-range
    label: anisotropic
    options: {n_fft: 1024, n_iter: 30, ranges: 1, gamma: 1, sigma: [0.3, 0.3], power: 2}
  - music
evaluate: {sample_rate: 16000, energy_shares: true}
