"""Mel spectrograms, and their cepstra."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..host.warnings import warn
from ..ops import checks
from ..ops.checks import HPSSError
from ..ops.constants import constant
from ..ops.levels import FREQ, full_precision
from ..ops.mel import mel_triangles, to_mel
from ..ops.windows import Window
from .clips import Clips, Frames, Lengths, clips_of
from .loudness import Reference, decibels
from .maths import exact_steps, normalised, rounded_like
from .options import norm_of, only, positive, sorted_into
from .spectra import Framing, spectrogram_of


class MelBands(NamedTuple):
    n_mels: int
    fmin: float
    fmax: float
    htk: bool
    norm: float | str | None

    @classmethod
    def of(cls, given: Mapping[str, Any], sr: float) -> "MelBands":
        fmin, fmax, norm = given.get("fmin", 0.0), given.get("fmax"), given.get("norm", "slaney")
        fmin, fmax = positive("fmin", fmin, or_zero=True), sr / 2 if fmax is None else positive("fmax", fmax)
        if fmin >= fmax:
            raise HPSSError(f"fmin must be under fmax, got {fmin:g} and {fmax:g} Hz")
        norm = only("norm", norm, "slaney") if isinstance(norm, str) else norm_of(norm)
        return cls(
            checks.check_int("n_mels", given.get("n_mels", 128), 1, 4096), fmin, fmax, bool(given.get("htk")), norm
        )

    def place(self, hertz: float) -> float:
        """Band i lies between the places i and i + 2."""
        low, high = to_mel(self.fmin, self.htk), to_mel(self.fmax, self.htk)
        return (to_mel(hertz, self.htk) - low) / (high - low) * (self.n_mels + 1)


@constant
def _blocks(like: Tensor, bands: MelBands, sr: float, n_fft: int) -> list[tuple[int, Tensor]]:
    """For each octave of bins, the first band that they reach and their weights, (bins, bands)."""
    triangles, widths = mel_triangles(exact_steps(like, 0), bands.n_mels, n_fft, sr, bands.fmin, bands.fmax, bands.htk)
    filters = triangles * 2 / widths if isinstance(bands.norm, str) else normalised(triangles, bands.norm, -1)
    bins, blocks = n_fft // 2 + 1, []
    for start, stop in pairwise(sorted({0, bins // 16, bins // 8, bins // 4, bins // 2, bins})):
        low, high = (int(bands.place(index * sr / n_fft)) for index in (start, stop))
        first = min(max(low - 2, 0), bands.n_mels - 1)
        blocks.append((first, rounded_like(filters[first : max(high + 2, first + 1), start:stop].T.contiguous(), like)))
    return blocks


def _warn_of_empty_bands(bands: MelBands, sr: float, n_fft: int) -> None:
    """The lowest bands are the narrowest, so the first two bins among them show whether any falls between bins."""
    first = math.floor(bands.fmin * n_fft / sr) + 1
    places = [0.0, *(bands.place(index * sr / n_fft) for index in range(first, first + 16))]
    has_gap = any(math.ceil(low) + 2 <= min(high, bands.n_mels + 1) for low, high in pairwise(places))
    if has_gap or bands.place(sr / 2) <= bands.n_mels - 1:
        warn("some mel bands hold no frequency, and are always empty; lower n_mels or fmax, or raise n_fft")


def _through_filters(spectrogram: Frames, n_fft: int, sr: float, bands: MelBands) -> Frames:
    """Most of the filters' matrix is zeros, and taking it an octave at a time spares four fifths of the work."""
    _warn_of_empty_bands(bands, sr, n_fft)
    rows, blocks = spectrogram.values.mT, _blocks(spectrogram.values, bands, sr, n_fft)
    pieces = rows.split([len(weights) for _, weights in blocks], -1)
    with full_precision(rows):
        total, *others = (
            pad(piece @ weights, (first, bands.n_mels - first - weights.shape[1]))
            for piece, (first, weights) in zip(pieces, blocks)
        )
    return spectrogram.holding(sum(others, total).mT)


def _mel_of_clips(clips: Clips, framing: Framing, power: float, sr: float, bands: MelBands) -> Frames:
    return _through_filters(*spectrogram_of(clips, None, None, framing, power), sr, bands)


def mel_options(function: str, options: Mapping[str, Any]) -> list[dict[str, Any]]:
    return sorted_into(function, options, Framing._fields, MelBands._fields, ["power"])


def mel_frames(function: str, y: Any, S: Any, sr: float, lengths: Lengths, options: Mapping[str, Any]) -> Frames:
    """The mel spectrogram, for a `function` that takes its options."""
    of_frames, of_bands, _ = mel_options(function, options)
    framing, bands = Framing.of(of_frames), MelBands.of(of_bands, sr := positive("sr", sr))
    power = positive("power", options.get("power", 2.0))
    if S is None:
        return clips_of(y, lengths, "S").once(_mel_of_clips, framing, power, sr, bands)
    return _through_filters(*spectrogram_of(None, S, lengths, framing, power), sr, bands)


def melspectrogram(
    *,
    y: Tensor | None = None,
    sr: float = 22050,
    S: Tensor | None = None,
    n_fft: int = 2048,
    hop_length: int = 512,
    win_length: int | None = None,
    window: Window = "hann",
    center: bool = True,
    pad_mode: str = "constant",
    power: float = 2.0,
    lengths: Lengths = None,
    **kwargs: Any,
) -> Tensor:
    """`librosa.feature.melspectrogram`.

    Args:
        y, sr: Waveforms, (..., time), and their sample rate.
        S: In place of `y`, a power spectrogram, (..., freq, frames).
        n_fft, hop_length, win_length, window, center, pad_mode: The STFT. `pad_mode` is "constant" or "reflect".
        power: The exponent of the magnitudes.
        lengths: Where each row of a padded batch ends.
        **kwargs: The filters' `n_mels`, `fmin`, `fmax`, `htk` and `norm`.

    Returns:
        (..., n_mels, frames).

    Examples:
        >>> import torch
        >>> from torch_hpss import features
        >>> features.melspectrogram(y=torch.randn(3, 22050), n_mels=64, fmax=8000).shape
        torch.Size([3, 64, 44])
    """
    framing = dict(zip(Framing._fields, (n_fft, hop_length, win_length, window, center, pad_mode)))
    return mel_frames("melspectrogram", y, S, sr, lengths, framing | {"power": power} | kwargs).result()


@constant
def _cosines(like: Tensor, size: int, count: int, dct_type: int, is_orthonormal: bool, lifter: float) -> Tensor:
    """(count, size): SciPy's discrete cosine transform, and the lifter."""
    steps = exact_steps(like, size)
    waves = 2 * torch.cos(math.pi / size * steps[:, None] * (steps + 0.5))
    if is_orthonormal:
        waves = waves / torch.where(steps == 0, 4.0 * size, 2.0 * size).double().sqrt()[:, None]
    elif dct_type == 3:
        waves = waves / (1 + (steps == 0))[:, None]
    gains = 1 + lifter / 2 * torch.sin(math.pi * (steps + 1) / (lifter or 1))
    return rounded_like(((waves if dct_type == 2 else waves.T) * gains[:, None])[:count], like)


def mfcc(
    *,
    y: Tensor | None = None,
    sr: float = 22050,
    S: Tensor | None = None,
    n_mfcc: int = 20,
    dct_type: int = 2,
    norm: str | None = "ortho",
    lifter: float = 0,
    mel_norm: float | str | None = "slaney",
    ref: Reference = 1.0,
    top_db: float | None = 80.0,
    lengths: Lengths = None,
    **kwargs: Any,
) -> Tensor:
    """`librosa.feature.mfcc`: mel-frequency cepstral coefficients.

    Args:
        y, sr: Waveforms, (..., time), and their sample rate.
        S: In place of `y`, a mel spectrogram in dB, (..., band, frames).
        n_mfcc, dct_type, norm, lifter: As in librosa. `dct_type` is 2 or 3.
        mel_norm: The `norm` of the mel filters.
        ref, top_db: As in `power_to_db`.
        lengths: Where each row of a padded batch ends.
        **kwargs: For `melspectrogram`.

    Returns:
        (..., n_mfcc, frames).

    Examples:
        >>> import torch
        >>> from torch_hpss import features
        >>> features.mfcc(y=torch.randn(22050), n_mfcc=13).shape
        torch.Size([13, 44])
    """
    settings = checks.check_int("n_mfcc", n_mfcc), only("dct_type", dct_type, 2, 3)
    is_orthonormal, lifter = only("norm", norm, "ortho", None) is not None, positive("lifter", lifter, or_zero=True)
    if S is None:
        levels = decibels(mel_frames("mfcc", y, None, sr, lengths, kwargs | {"norm": mel_norm}), ref, top_db=top_db)
    else:
        mel_options("mfcc", kwargs)
        levels = Frames.given("S", S, lengths)
    cosines = _cosines(levels.values, levels.values.shape[FREQ], *settings, is_orthonormal, lifter)
    with full_precision(cosines):
        return levels.holding((levels.values.mT @ cosines.T).mT).result()
