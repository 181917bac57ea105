# The TFMBSS paper's table 2: iterations of the HPSS inside the mask.
version: 1
methods:
  - name: tfmbss
    label: joint
    options: {mask: joint, n_iter: 500}
    grid: &inner
      mask_options.n_iter: [1, 3, 5, 7, 9, 11, 13, 15]
  - name: tfmbss
    label: exclusive
    options: {mask: exclusive-paper}
    grid: *inner
evaluate:
  room: {}
