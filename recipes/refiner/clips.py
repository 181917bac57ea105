"""Synthesised songs after the first stage, as the refiner's training clips."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torch_hpss.hpss.neural.layer import NeuralHPSS, corrected, estimate_percussive
from torch_hpss.training.synthesis.mixing import balance, training_clip
from torch_hpss.training.synthesis.rng import Rng
from torch_hpss.training.synthesis.signals import LENGTH, RATE, SECONDS, bell, normalised, through
from torch_hpss.training.synthesis.songs import Studio, SynthesisedSong

from .low_band import HOP, WINDOW, envelopes, low_waveform, mean_square
from .repeats import RATE_DIVISOR, repeats

_SONGS_IN_PLAY, _MIXES_A_SONG = 48, 4
_STRETCHED_FRAMES = (448, 480, 500, 512, 512, 540, 560, 576)
"""What a clip's 512 frames may become."""


class Clips(NamedTuple):
    parts: Tensor
    """(item, 2, time): the first stage's harmonic and percussive low bands."""
    repeats: Tensor
    envelopes: Tensor
    truth: Tensor
    """(item, time): the low band of the drums."""
    upper_error: Tensor
    """(item, frames): the mean square of the first stage's error above the low band."""


def varied(clips: Clips, rng: Rng, frames: int) -> Clips:
    """`frames` of the first stage's from `clips`, at another speed and through another equaliser.

    The first stage costs more than a step of training, so each of its clips is learnt from several times.
    """
    count = rng.choice(_STRETCHED_FRAMES)
    start, bins = rng.randrange(count - frames), clips.truth.shape[-1] // 2 + 1
    knots = torch.tensor([[[rng.gauss(0, 0.25) for _ in range(17)] for _ in clips.truth]])
    gains = interpolate(knots, bins, mode="linear", align_corners=True)[0].exp()

    def waveform(x: Tensor, hop: int) -> Tensor:
        spectrum = torch.fft.rfft(x, norm="forward")
        spectrum = spectrum * gains[:, : spectrum.shape[-1]].view(len(x), *[1] * (x.ndim - 2), -1)
        return torch.fft.irfft(spectrum, count * hop, norm="forward")[..., start * hop : (start + frames) * hop]

    def envelope(x: Tensor) -> Tensor:
        return interpolate(x, count + 1, mode="linear", align_corners=True)[..., start : start + frames + 1]

    return Clips(
        waveform(clips.parts, HOP),
        waveform(clips.repeats, HOP // RATE_DIVISOR),
        envelope(clips.envelopes),
        waveform(clips.truth, HOP),
        envelope(clips.upper_error[:, None])[:, 0],
    )


def joined(clips: Sequence[Clips]) -> Clips:
    return Clips(*map(torch.cat, zip(*clips)))


@torch.no_grad()
def first_stage(layer: NeuralHPSS, sources: Tensor) -> Clips:
    """One clip, from the true (harmonic, percussive) waveforms."""
    mixture, drums = layer.stft.forward(torch.stack([sources.sum(0), sources[1]]))[:, None]
    percussive = corrected(mixture, *estimate_percussive(mixture, layer.network))
    parts = torch.stack([(mixture - percussive).mT, percussive.mT], 1).mT
    upper_error = mean_square((percussive - drums)[:, WINDOW // 2 :])
    return Clips(low_waveform(parts), repeats(parts), envelopes(parts), low_waveform(drums), upper_error)


def training_clips(studio: Studio, layer: NeuralHPSS, seed: str) -> Iterator[Clips]:
    """Fresh clips without end. Each song is mixed a few times, with tracks borrowed from the others."""
    rng, songs = Rng(seed), list[SynthesisedSong]()
    for number in count():
        songs = [*songs[-_SONGS_IN_PLAY:], played_by_hand(studio.song(f"{seed} {number}"), rng)]
        for _ in range(_MIXES_A_SONG):
            sources = training_clip(rng.choice(songs), lambda songs=songs: rng.choice(songs), rng, LENGTH)  # type: ignore[misc]
            for source in sources:
                source[:] = _recoloured(source, rng) if source.any() else 0
            yield first_stage(layer, torch.from_numpy(sources).float())


def validation_clips(studio: Studio, layer: NeuralHPSS, songs: int) -> list[Clips]:
    rng = Rng("validation")
    mixes = (balance(played_by_hand(studio.song(f"validation {index}"), rng), rng) for index in range(songs))
    return [first_stage(layer, torch.from_numpy(sources).float() / 10) for sources in mixes]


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


def _recoloured(source: np.ndarray, rng: Rng) -> np.ndarray:
    """With another balance and phase in the bass, as microphones, cabinets and rooms give."""
    sections = [bell(rng.log_uniform(40, 200), rng.uniform(-6, 6), rng.log_uniform(0.5, 2.5))]
    if rng.chance(0.6):
        angle = 2 * np.pi * rng.log_uniform(30, 400) / RATE
        width, middle = np.sin(angle) / (2 * rng.uniform(0.4, 1.0)), -2 * np.cos(angle)
        sections.append([1 - width, middle, 1 + width, 1 + width, middle, 1 - width])
    return through(source, sections)
