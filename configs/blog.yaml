# The settings of the blog post "調波打楽器音分離（HPSS）を試す" (2013), for 44.1 kHz audio.
version: 1
method: iterative
options: {form: blog, n_fft: 512, n_iter: 30, weights: [1, 1], power: 2}
