"""What the labelling network of `array` is trained on: songs in simulated rooms, demixed as `array` does it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hpss.bss.array import label_features
from torch_hpss.bss.array.layer import N_ITER, WINDOW_SECONDS
from torch_hpss.bss.array.updates import Solver, network_updates
from torch_hpss.bss.guides import NetworkGuide, guiding_layer
from torch_hpss.bss.recording import Recording
from torch_hpss.datasets.rooms import simulate_responses, source_images
from torch_hpss.ops.levels import energy, peak_scale
from torch_hpss.ops.resampling import resample
from torch_hpss.ops.stft import STFT, window_size
from torch_hpss.training.synthesis.mixing import balance
from torch_hpss.training.synthesis.rng import Rng
from torch_hpss.training.synthesis.signals import RATE
from torch_hpss.training.synthesis.songs import SynthesisedSong

ROOM_RATE = 16000
_N_FFT = window_size(WINDOW_SECONDS, ROOM_RATE)


class Demixed(NamedTuple):
    """The first axes of each are (item, freq). Energies are shares of the whole mixture's."""

    features: Tensor
    gram: Tensor
    """(2, 2): the real inner products of the two outputs."""
    overlap: Tensor
    """(2,): those of each output with the true harmonic part."""
    harmonic: Tensor
    """The energy of that part."""

    def errors(self, shares: Tensor) -> Tensor:
        """The error's energy in each bin, if the outputs have these (item, freq, 2) shares in the harmonic part."""
        made = (shares[..., None] * self.gram * shares[..., None, :]).sum((-2, -1))
        return (made - 2 * (shares * self.overlap).sum(-1) + self.harmonic).clamp_min(0)


def random_room(rng: Rng) -> list[Tensor]:
    """Each source's (microphone, taps) response."""
    size = (rng.uniform(4.5, 9), rng.uniform(4.5, 8), rng.uniform(2.4, 3.6))
    first = rng.uniform(0, 180)
    second = rng.choice([angle for angle in range(0, 181) if abs(angle - first) >= 25])
    return simulate_responses(
        ROOM_RATE,
        size=size,
        reverberation=rng.log_uniform(0.18, 0.6),
        spacing=rng.log_uniform(0.02, 0.25),
        angles=(first, second),
        distance=rng.uniform(0.7, min(size[:2]) / 2 - 0.3),
    )


def recorded(songs: Sequence[SynthesisedSong], room: Sequence[Tensor], rng: Rng) -> Tensor:
    """(part, microphone, time): `songs` one after the other, on microphones that are not quite alike."""
    drop = rng.choice([0.0, 0.3, 0.7])
    dry = torch.from_numpy(np.concatenate([balance(song, rng, drop=drop) for song in songs], 1)).float()
    dry = dry[:, : round(dry.shape[1] * rng.choice([1, 1, 1, 0.6]))]
    images = torch.stack(source_images(list(resample(dry, RATE, ROOM_RATE)[:, None]), rng.sample(room, 2)))
    images[1] *= rng.gain(-9, 5)
    if rng.chance(0.6):
        images[:, 1] = rng.gain(-3, 3) * (images[:, 1] + rng.uniform(-0.15, 0.15) * images[:, 1].roll(1, -1))
    if rng.chance(0.4):
        images[0] += torch.from_numpy(rng.noise(images[0].numel())).view_as(images[0]) * 0.05 * rng.gain(-70, -35)
    return images.flip(1) if rng.chance(0.5) else images


@torch.no_grad()
def demixed(images: Tensor) -> Demixed:
    images, stft = images / peak_scale(images.sum(0), 2), STFT(_N_FFT)
    recording = Recording(stft.forward(images.sum(0)), None)
    guide, solver = NetworkGuide(recording, stft, guiding_layer(None, ROOM_RATE)), Solver(recording)
    *_, (matrices, guesses) = network_updates(guide, solver, N_ITER["neural"])
    outputs = solver.outputs(matrices)
    features = label_features.describe(recording, matrices, outputs, guesses, ROOM_RATE / _N_FFT)
    outputs, harmonic = outputs.transpose(0, 1), stft.forward(images[0, 0])
    sums = (outputs @ outputs.mH).real, (outputs.conj() * harmonic[:, None]).real.sum(-1), energy(harmonic).sum(-1)
    return Demixed(features[None].half(), *(x[None] / (energy(recording.reference).sum() + 1e-20) for x in sums))
