"""Every name in `create`, set up to be quick, for the suites that run one property over them all."""

import pytest
import torch

from torch_hpss import create
from torch_hpss.registry import METHODS

LOW_RATE = 2000
every_name = pytest.mark.parametrize("name", METHODS)
SPATIAL = [name for name, method in METHODS.items() if len(method.layer.axes) == 2]
GUIDED = ("array", "tfmbss-neural")
"""Their network finds no drums in noise, so their demixing of it magnifies rounding errors."""


def build(name, **options):
    quick = {"n_iter": 3} if name in SPATIAL else {"n_fft": 128} if name == "median" else {}
    quick |= {"frozen": False} if name == "neural" else {}
    quick |= {"reassign": False} if name == "tfmbss-neural" else {}  # or it gives all of a noise to one part
    layer = create(name, sample_rate=LOW_RATE, **quick | options)
    if name == "learned":  # as if trained: at its start the network has no effect
        torch.nn.init.normal_(layer.exit.weight, std=0.3, generator=torch.Generator().manual_seed(0))
    return layer


def noise(*batch, length=3000, dtype=torch.float32):
    """(*batch, 2, length), with a level that comes and goes."""
    swell = 1.1 + torch.sin(torch.arange(length) / 90 + 6 * torch.rand(*batch, 2, 1))
    return (torch.randn(*batch, 2, length) * swell).to(dtype)
