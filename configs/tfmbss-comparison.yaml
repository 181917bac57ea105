# The TFMBSS paper's table 5, with our own defaults beside it.
version: 1
methods:
  - name: iterative
    label: one-channel HPSS
    options: {n_fft: 2048, hop_length: 1024, n_iter: 15, weights: [1.02, 1.01], power: 1}
  - auxiva
  - ilrma
  - name: tfmbss
    label: joint as printed
    options: {mask: joint, n_iter: 500}
  - name: tfmbss
    label: exclusive as printed
    options: {mask: exclusive-paper}
  - tfmbss
  - array
evaluate:
  room: {}
