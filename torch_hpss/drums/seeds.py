"""Synthesised drum sounds: the detector's default seeds, and the demo song's kit."""

import math

import torch
from torch import Tensor

DRUMS = ("hihat", "kick", "snare")
EXTRA_DRUMS = ("cymbal", "tom")
"""Those that are found on request."""


def _noise(times: Tensor, sample_rate: int, low: float, high: float) -> Tensor:
    """Noise of unit power between two soft corners. Its partials are the same at every sample rate."""
    hertz = torch.fft.rfftfreq(len(times), 1 / sample_rate, dtype=torch.float64)
    turns = torch.rand(2**18, generator=torch.Generator().manual_seed(int(low)), dtype=torch.float64)[: len(hertz)]
    shape = 1 / (1 + (low / hertz.clamp_min(1)) ** 4) / (1 + (hertz / high) ** 2)
    noise = torch.fft.irfft(torch.polar(shape, 2 * math.pi * turns), len(times))
    return noise / noise.std()


def synthesise_drum(drum: str, sample_rate: int) -> Tensor:
    """0.4 s of one of `DRUMS` or `EXTRA_DRUMS`, with a peak of 1."""
    times = torch.arange(int(0.4 * sample_rate), dtype=torch.float64) / sample_rate

    def decay(seconds: float) -> Tensor:
        return torch.exp(-times / seconds)

    if drum == "kick":  # a pitch that falls from 130 to 55 Hz, and the beater's click
        sound = torch.sin(2 * math.pi * (55 * times + 75 * 0.02 * (1 - decay(0.02)))) * decay(0.05)
        sound += 0.05 * _noise(times, sample_rate, 500, 3000) * decay(0.008)
    elif drum == "snare":  # the head's two lowest modes, and the wires
        sound = (torch.sin(2 * math.pi * 190 * times) + 0.5 * torch.sin(2 * math.pi * 330 * times)) * decay(0.035)
        sound += 0.5 * _noise(times, sample_rate, 250, 4000) * decay(0.045)
    elif drum == "tom":  # higher than the kick, and it rings on
        sound = torch.sin(2 * math.pi * (115 * times + 40 * 0.05 * (1 - decay(0.05)))) * decay(0.09)
        sound += 0.08 * _noise(times, sample_rate, 400, 2500) * decay(0.01)
    elif drum == "cymbal":
        sound = _noise(times, sample_rate, 3000, 9000) * decay(0.3)
    else:
        sound = _noise(times, sample_rate, 6000, 14000) * decay(0.025)
    return (sound / sound.abs().max()).float()
