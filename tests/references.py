"""Equations in plain loops, which several test files compare with."""

import numpy as np


def neighbours(line, index, reach):
    return [line[k] for k in range(index - reach, index + reach + 1) if k != index and 0 <= k < len(line)]


def iterate_by_loops(total, h, p, weights, n_iter, exponent):
    """Equations 8 to 11 for exponent 0.5, and the blog's for exponent 1."""
    for _ in range(n_iter):
        new = np.empty_like(h)
        for i, j in np.ndindex(h.shape):
            c_h = (weights[0] * sum(neighbours(h[i] ** exponent, j, 1))) ** 2
            c_p = (weights[1] * sum(neighbours(p[:, j] ** exponent, i, 1))) ** 2
            new[i, j] = c_h * total[i, j] / (c_h + c_p)
        h, p = new, total - new
    return h
