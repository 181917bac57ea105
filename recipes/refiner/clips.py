"""Synthesised songs after the first stage, as the refiner's training clips."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torch_hpss.hpss.neural.estimate import corrected, first_estimate
from torch_hpss.hpss.neural.layer import NeuralHPSS
from torch_hpss.hpss.neural.refiner.low_band import HOP, MEAN_SQUARE, WINDOW, low_waveform, membership
from torch_hpss.hpss.neural.refiner.network import what_is_heard
from torch_hpss.hpss.neural.refiner.repeats import RATE_DIVISOR
from torch_hpss.ops.levels import energy
from torch_hpss.training.synthesis.mixing import balance, training_clip
from torch_hpss.training.synthesis.rng import Rng
from torch_hpss.training.synthesis.signals import LENGTH, RATE, SECONDS, bell, normalised, through
from torch_hpss.training.synthesis.songs import Studio, SynthesisedSong

_SONGS_IN_PLAY, _MIXES_A_SONG = 48, 4
_STRETCHED_FRAMES = (448, 480, 500, 512, 512, 540, 560, 576)
"""What a clip's 512 frames may become."""


class Clips(NamedTuple):
    """The fields of `Heard`, and then what the loss needs."""

    parts: Tensor
    repeats: Tensor
    envelopes: Tensor
    truth: Tensor
    """(item, time): the low band of the drums."""
    upper_error: Tensor
    """(item, frames): the mean square of the first stage's error above the low band."""
    overlap: Tensor
    """(item, BANDS, frames): the mean product of that error and the percussive part, in each band."""


def varied(clips: Clips, rng: Rng, frames: int) -> Clips:
    """`frames` of the first stage's from `clips`, at another speed and through another equaliser.

    The first stage costs more than a step of training, so each of its clips is learnt from several times.
    """
    count = rng.choice(_STRETCHED_FRAMES)
    start = 0 if rng.chance(0.25) else rng.randrange(count - frames)  # the first stage errs most at a clip's start
    bins = clips.truth.shape[-1] // 2 + 1
    knots = torch.tensor([[[rng.gauss(0, 0.25) for _ in range(17)] for _ in clips.truth]])
    gains = interpolate(knots, bins, mode="linear", align_corners=True)[0].exp()

    def waveform(x: Tensor, hop: int) -> Tensor:
        spectrum = torch.fft.rfft(x, norm="forward")
        spectrum = spectrum * gains[:, : spectrum.shape[-1]].view(len(x), *[1] * (x.ndim - 2), -1)
        return torch.fft.irfft(spectrum, count * hop, norm="forward")[..., start * hop : (start + frames) * hop]

    def envelope(x: Tensor) -> Tensor:
        stretched = interpolate(x.view(len(x), -1, x.shape[-1]), count, mode="linear", align_corners=True)
        return stretched[..., start : start + frames].reshape(*x.shape[:-1], frames)

    return Clips(
        waveform(clips.parts, HOP),
        waveform(clips.repeats, HOP // RATE_DIVISOR),
        envelope(clips.envelopes),
        waveform(clips.truth, HOP),
        envelope(clips.upper_error),
        envelope(clips.overlap),
    )


def joined(clips: Sequence[Clips]) -> Clips:
    return Clips(*map(torch.cat, zip(*clips)))


@torch.no_grad()
def first_stage(layer: NeuralHPSS, sources: Tensor) -> Clips:
    """One clip, from the true (harmonic, percussive) waveforms."""
    mixture, drums = layer.stft.forward(torch.stack([sources.sum(0), sources[1]]))[:, None, :, :-1]
    estimate = first_estimate(mixture, layer.network)
    percussive = corrected(mixture, *estimate)
    error, overlap, low = energy(percussive - drums), (percussive * (percussive - drums).conj()).real, WINDOW // 2
    return Clips(
        *what_is_heard(mixture, *estimate),
        low_waveform(drums[:, :low]),
        error[:, low:].sum(1) * MEAN_SQUARE,
        membership(mixture) @ overlap * MEAN_SQUARE,
    )


def training_clips(studio: Studio, layer: NeuralHPSS, seed: str) -> Iterator[Clips]:
    """Fresh clips without end. Each song is mixed a few times, with tracks borrowed from the others."""
    rng, songs = Rng(seed), list[SynthesisedSong]()
    for number in count():
        songs = [*songs[-_SONGS_IN_PLAY:], played_by_hand(studio.song(f"{seed} {number}"), rng)]
        for _ in range(_MIXES_A_SONG):
            sources = training_clip(rng.choice(songs), lambda songs=songs: rng.choice(songs), rng, LENGTH)  # type: ignore[misc]
            sources[1] *= _drum_level(rng)
            for source in sources:
                source[:] = recoloured(source, rng) if source.any() else 0
            if rng.chance(0.6):  # users' clips often start in the middle of a sound
                sources = np.pad(sources[:, (cut := rng.randrange(RATE // 2)) :], ((0, 0), (0, cut)))
            yield first_stage(layer, torch.from_numpy(sources).float())


def validation_clips(studio: Studio, layer: NeuralHPSS, songs: int, drums: float = 1.0) -> list[Clips]:
    """With the gain `drums` on the drums."""
    rng, gains = Rng("validation"), torch.tensor([[0.1], [0.1 * drums]])
    mixes = (balance(played_by_hand(studio.song(f"validation {index}"), rng), rng) for index in range(songs))
    return [first_stage(layer, torch.from_numpy(sources).float() * gains) for sources in mixes]


def _drum_level(rng: Rng) -> np.ndarray | float:
    """For the gate, more songs have no drums. Others have faint ones, or it would shut out all that is quiet."""
    if rng.chance(0.06):
        return 0.0
    if rng.chance(0.1):
        return rng.gain(-20, -4)
    if rng.chance(0.04):
        fade = np.clip((np.arange(LENGTH) - rng.randrange(LENGTH)) / (0.1 * RATE), 0, 1)
        return fade if rng.chance(0.5) else 1 - fade
    return 1.0


def played_by_hand(song: SynthesisedSong, rng: Rng) -> SynthesisedSong:
    """A sampler repeats a stroke or a note exactly, and a player does not. Most songs get a player's unevenness."""
    drums = _uneven(song.drums, rng, 0.025) if rng.chance(0.75) else song.drums
    pitched = dict(song.pitched)
    if "bass" in pitched and rng.chance(0.75):
        pitched["bass"] = _uneven(pitched["bass"], rng, 0.006)
    return SynthesisedSong(drums, pitched)


def _uneven(track: np.ndarray, rng: Rng, most_detuning: float) -> np.ndarray:
    """With a tone and a pitch that wander, several times a second."""
    knots = round(SECONDS * rng.uniform(3, 7))
    steps = np.arange(LENGTH)
    places = np.linspace(0, LENGTH, knots)
    blend = np.interp(steps, places, np.clip(0.5 + 0.4 * rng.noise(knots), 0, 1)).astype(np.float32)
    bells = [bell(rng.log_uniform(45, 400), rng.uniform(-7, 7), rng.log_uniform(0.7, 3)) for _ in range(3)]
    track = track + blend * (through(track, bells) - track)
    delay = np.interp(steps, places, rng.noise(knots) * rng.uniform(0, most_detuning) * places[1] / 2**0.5)

    return normalised(np.interp(steps - delay, steps, track).astype(np.float32))


def recoloured(source: np.ndarray, rng: Rng) -> np.ndarray:
    """With another balance and phase in the bass, as microphones, cabinets and rooms give."""
    sections = [bell(rng.log_uniform(40, 200), rng.uniform(-6, 6), rng.log_uniform(0.5, 2.5))]
    if rng.chance(0.6):
        angle = 2 * np.pi * rng.log_uniform(30, 400) / RATE
        width, middle = np.sin(angle) / (2 * rng.uniform(0.4, 1.0)), -2 * np.cos(angle)
        sections.append([1 - width, middle, 1 + width, 1 + width, middle, 1 - width])
    return through(source, sections)
