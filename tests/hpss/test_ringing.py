"""The ringing network, which version 3 of `neural` adds to the refiner."""

import torch
from helpers import assert_near, sdr
from layers import LOW_RATE, build, noise

from torch_hpss import NeuralHPSS
from torch_hpss.datasets.demo import demo_song
from torch_hpss.hpss.neural.refiner import ringing
from torch_hpss.hpss.neural.refiner.network import REACH as REFINER_REACH

RATE = 16000


def test_a_drum_that_rings_under_a_band_is_percussive():
    stems, time = demo_song(RATE, 8.0), torch.arange(8 * RATE) / RATE % 1.0
    ring = torch.sin(2 * torch.pi * 118 * time) * torch.exp(-time / 0.3)
    drums = stems.percussive[0] + ring * (1.5 * stems.percussive.norm() / ring.norm())
    before, now = (NeuralHPSS(sample_rate=RATE, version=n)(drums + stems.harmonic[0]).percussive for n in (2, 3))
    assert sdr(drums, now) > max(6, sdr(drums, before) + 3)


def test_a_bass_that_repeats_one_plucked_note_stays_harmonic():
    stems, time = demo_song(RATE, 8.0), torch.arange(8 * RATE) / RATE % 1.0
    bass = sum(torch.sin(2 * torch.pi * 82 * n * time) / n for n in range(1, 7)) * torch.exp(-time / 0.4)
    drums = stems.percussive[0]
    found = NeuralHPSS(sample_rate=RATE)(drums + bass * (drums.norm() / bass.norm())).percussive
    assert sdr(drums, found) > 8


def test_it_reaches_no_further_than_it_says():
    network, frames = ringing.RingingNetwork().double(), 1000
    shapes = (1, 2, 16 * frames), (1, 2, 9, frames), (1, 16 * frames)
    inputs = [torch.rand(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
    gradients = torch.autograd.grad(network(*inputs)[0, 16 * 500 : 16 * 504].sum(), inputs)
    for gradient, reach in zip(gradients, (REFINER_REACH + ringing.REACH,) * 2 + (ringing.REACH,)):
        used = gradient.reshape(-1, frames, gradient.shape[-1] // frames).any(0).any(1).nonzero()
        assert 500 - reach <= used.min() < 500 - reach / 2
        assert used.max() < 504 + reach


def test_a_padded_item_gets_what_it_gets_alone_where_the_network_moves_much():
    layer, x = build("neural").double(), noise(length=2 * LOW_RATE, dtype=torch.float64)
    with torch.no_grad():
        before = layer(x).percussive
        layer.ringing.load_state_dict(ringing.RingingNetwork().state_dict() | {"exit.bias": torch.full((2,), 2.0)})
        assert sdr(before, layer(x).percussive) < 20
        assert_near(layer(x, [4000, 2345]).percussive[1, :2345], layer(x[1, :2345]).percussive, 1e-9)
