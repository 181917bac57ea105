"""Template adaptation and matching as Yoshii, Goto and Okuno print them. Equation numbers are theirs.

The paper gives neither its dB reference nor its filter curves. Here white noise as loud as the song reads 50 dB
in every bin and levels stop at 0 dB, which makes every decision independent of the recording's level.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..ops.levels import energy
from ..ops.stft import STFT, window_size
from .candidates import FRAME_SECONDS, Hits, kth_smallest, median_piece, no_hits, segments, smoothed_peaks, steady_rises

FRAMES, BINS, BIN_HERTZ = 15, 2048, 44100 / 4096
_SHARE, _ROUNDS, _MISSED_SHARE, _NOISE_DB = 0.05, 10, 0.5, 50
_LEAD_SECONDS = 0.02  # a 93 ms window sees an onset this early


class Thresholds(NamedTuple):
    """R_delta, Psi, Theta_Delta and Theta_Gamma of the paper's table 1."""

    weak_frames: int
    tolerance_db: float
    level_db: float
    distance: float


BASE, ADAPT = Thresholds(7, -10.0, -10.0, 90000.0), Thresholds(7, -5.0, -4.0, 90000.0)


class _Shape(NamedTuple):
    corners: tuple[float, float, float, float]  # F(f) is a trapezium with these corners, in Hz
    block_bins: int
    points: int


_SHAPES = {
    "hihat": _Shape((3000, 6000, 16000, 20000), 25, 500),
    "kick": _Shape((0, 30, 150, 400), 5, 15),
    "snare": _Shape((100, 160, 2000, 5000), 5, 100),
}


def decibels(waveform: Tensor, sample_rate: int) -> tuple[Tensor, Tensor]:
    """P(t, f) of (channel, time) as (bins, frames), and each bin's frequency."""
    stft = STFT(window_size(1 / BIN_HERTZ, sample_rate), round(FRAME_SECONDS * sample_rate))
    power = energy(stft.forward(waveform)).mean(0)[1 : BINS + 1]
    hertz = torch.arange(1, len(power) + 1, device=power.device, dtype=power.dtype) * (sample_rate / stft.n_fft)
    return (10 * torch.log10(power / (power.sum(0).mean() / BINS + 1e-20) + 1e-30) + _NOISE_DB).clamp_min(0), hertz


def quantise(spectra: Tensor, bins: int) -> Tensor:
    """Equations 6 and 7: every block of `bins` x 2 frames takes its mean."""
    coarse = avg_pool2d(spectra.unsqueeze(-3), (bins, 2), ceil_mode=True).squeeze(-3)
    return coarse.repeat_interleave(bins, -2).repeat_interleave(2, -1)[..., : spectra.shape[-2], : spectra.shape[-1]]


def adapt(seed: Tensor, pieces: Tensor, bins: int) -> Tensor:
    """Equations 5 to 10: take the pieces nearest the template, and their coarse median as the next template."""
    template, compared = seed, (coarse := quantise(pieces, bins))
    for _ in range(_ROUNDS):
        distances = torch.cdist(compared.flatten(1), template.reshape(1, -1))[:, 0]
        nearest = distances.topk(max(1, round(_SHARE * len(pieces))), largest=False).indices
        template, compared = median_piece(coarse[nearest]), pieces
    return template


def match(template: Tensor, pieces: Tensor, points: int, limits: Thresholds) -> tuple[Tensor, Tensor]:
    """Equations 11 to 17: whether each piece contains the template, and its level above the template in dB."""
    weights, peaks = template.topk(min(points, len(template)), dim=0)
    excess = pieces.gather(1, peaks.expand(len(pieces), -1, -1)) - weights
    by_frame, where = kth_smallest(excess, max(1, len(peaks) // 4), 1)
    strong = by_frame > limits.tolerance_db
    shares = weights.gather(0, where) * strong
    level = (by_frame * shares).sum(1) / shares.sum(1).clamp_min(1e-12)
    misses = (pieces - level[:, None, None] - template).abs() > -limits.tolerance_db
    distance = misses.flatten(1).to(template.dtype) @ template.flatten()
    return ((~strong).sum(1) <= limits.weak_frames) & (level > limits.level_db) & (distance < limits.distance), level


def detect(waveform: Tensor, sample_rate: int, seeds: dict[str, Tensor], *, adaptation: bool) -> dict[str, Hits]:
    """The hits in (channel, time), from each drum's one-shot."""
    levels, hertz = decibels(waveform, sample_rate)

    def curve(drum: str) -> Tensor:
        a, b, c, d = _SHAPES[drum].corners
        return torch.minimum((hertz - a) / (b - a), (d - hertz) / (d - c)).clamp(0, 1)

    found = {}
    for drum, sound in seeds.items():
        shape, weights = _SHAPES[drum], curve(drum)
        used, own = weights > 0, decibels(sound[None], sample_rate)[0]
        seed = segments(own, steady_rises(own, weights).argmax()[None], FRAMES, 0.0)[0, used]
        starts = smoothed_peaks(steady_rises(levels, weights))
        if len(starts) == 0 or not used.any():
            found[drum] = no_hits(seed)
            continue
        pieces, gain = segments(levels[used], starts, FRAMES, 0.0) * weights[used, None], weights[used, None]
        # A one-shot has no natural level in a song, so its loudest frame is set to that of the loudest candidates.
        lift = (pieces.sum(1).amax(1).quantile(1 - _SHARE) - (seed * gain).sum(0).max()) / gain.sum()
        template = quantise((seed + lift).clamp_min(0) * gain, shape.block_bins)
        if adaptation:
            template = adapt(template, pieces, shape.block_bins)
        limits = ADAPT if adaptation else BASE
        if drum != "hihat":  # the paper's distance is a sum of weights, and gives a threshold for the hi-hat alone
            limits = limits._replace(distance=_MISSED_SHARE * float(template.sum()))
        hit, level = match(template, quantise(pieces, shape.block_bins), shape.points, limits)
        step = round(FRAME_SECONDS * sample_rate) / sample_rate
        found[drum] = Hits(starts[hit].double() * step + _LEAD_SECONDS, 10 ** (level[hit] / 20), template)
    return found
