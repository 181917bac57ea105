# A parameter grid: every combination becomes a row of the results.
version: 1
methods:
  - name: median
    grid:
      n_fft: [2048, 4096]
      kernel_size: [15, 31]
