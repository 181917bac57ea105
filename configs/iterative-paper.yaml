# One-channel HPSS with the weights and windows of the TFMBSS paper's table 1.
version: 1
method: iterative
options: {n_fft: 2048, hop_length: 1024, n_iter: 15, weights: [1.02, 1.01], power: 1}
separate: {sample_rate: 16000}
evaluate: {sample_rate: 16000}
