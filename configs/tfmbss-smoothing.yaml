# The TFMBSS paper's table 3 and figures 3 and 4: mask smoothing (beta_old), with convergence curves.
version: 1
methods:
  - name: tfmbss
    label: joint
    options: {mask: joint, n_iter: 500}
    grid: &smoothing
      smoothing: [0, 0.5, 0.75, 0.95]
  - name: tfmbss
    label: exclusive
    options: {mask: exclusive-paper}
    grid: *smoothing
evaluate:
  room: {convergence_every: 25}
