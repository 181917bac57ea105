"""A tape gives what its function would give for the input's new values."""

import torch
from helpers import assert_near

from torch_hpss.kernels import Tape
from torch_hpss.ops.levels import energy


def function(x, total):
    y = torch.fft.rfft(x[:, ::2].contiguous() * 2)
    z = energy(y).T.reshape(-1).clone()  # a kernel, a view, and copies
    z[1] = x[0, 0]
    z *= 3
    torch.add(z, 1, out=z)
    total.add_(z[:4])
    return torch.cat([z, torch.zeros(2), total])


def test_a_replay_equals_a_call():
    x, total, expected_total = torch.zeros(3, 16), torch.zeros(4), torch.zeros(4)
    function(x, torch.zeros(4))
    with Tape() as tape:
        result = function(x, total)
    total.zero_()
    for _ in range(3):
        x.copy_(torch.randn(3, 16))
        tape.replay()
        assert_near(result, function(x, expected_total), 1e-6)
