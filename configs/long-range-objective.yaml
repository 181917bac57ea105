# Tachibana and others, figure 2: the range-1 objective against computing time, on the first song.
version: 1
method: long-range
options: {n_fft: 1024, n_iter: 30, ranges: 1, gamma: 0.5, w: 1, mu: 0.01, power: 2}
evaluate:
  sample_rate: 16000
  objective: {ranges: [1, 2, 3, 5, 10, 20], n_iter: 50, w: 1, mu: 0.01, seconds: 14, n_fft: 1024}
