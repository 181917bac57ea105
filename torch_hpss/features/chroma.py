"""The twelve pitch classes, and the tonal centroid (Harte, Sandler and Gasser, 2006)."""

import inspect
import math
from typing import Any

import torch
from torch import Tensor

from ..ops import checks
from ..ops.checks import HPSSError, Scalar
from ..ops.constants import constant
from ..ops.levels import FREQ, energy, full_precision
from ..ops.windows import Window
from .clips import Clips, Frames, Lengths, clips_of
from .constant_q import Scale, scale_of, transform
from .maths import exact_steps, normalised, root, rounded_like
from .options import norm_of, only, positive, sorted_into
from .spectra import Framing, spectrogram_of
from .tuning import Search, checked_tuning, tuning_of


@constant
def _pitches(like: Tensor, sr: float, n_fft: int, n_chroma: int) -> tuple[Tensor, ...]:
    """For each frequency, in pitch classes: how far it lies above each class, its width, and its height over A0."""
    pitches = n_chroma * torch.log2(exact_steps(like, n_fft // 2 + 3)[1:] * (sr / n_fft) / 27.5)
    pitches = torch.cat([pitches[:1] - 1.5 * n_chroma, pitches])[:-1]  # 0 Hz stands well under the first bin
    above = (pitches[:-1] - exact_steps(like, n_chroma)[:, None]) % n_chroma
    return tuple(rounded_like(x, like) for x in (above, pitches.diff().clamp_min(1), pitches[:-1]))


def _chroma_filters(
    like: Tensor,
    sr: float,
    n_fft: int,
    n_chroma: int,
    tuning: Scalar,
    ctroct: float = 5.0,
    octwidth: float | None = 2,
    base_c: bool = True,
) -> Tensor:
    """`librosa.filters.chroma`, (..., n_chroma, freq)."""
    above, widths, pitches = _pitches(like, sr, n_fft, n_chroma)
    shift, half = tuning[..., None, None] if isinstance(tuning, Tensor) else tuning, round(n_chroma / 2)
    distances = (above - shift + half) % n_chroma - half
    filters = normalised(torch.exp(-2 * (distances / widths) ** 2), 2)
    if octwidth is not None:
        octaves = (pitches - shift) / n_chroma - float(checks.number("ctroct", ctroct, -100.0, 100.0))
        filters = filters * torch.exp(-0.5 * (octaves / positive("octwidth", octwidth)) ** 2)
    return filters.roll(-3 * (n_chroma // 12), FREQ) if base_c else filters


def chroma_stft(
    *,
    y: Tensor | None = None,
    sr: float = 22050,
    S: Tensor | None = None,
    norm: float | None = math.inf,
    n_fft: int = 2048,
    hop_length: int = 512,
    win_length: int | None = None,
    window: Window = "hann",
    center: bool = True,
    pad_mode: str = "constant",
    tuning: Scalar | None = None,
    n_chroma: int = 12,
    lengths: Lengths = None,
    **kwargs: Any,
) -> Tensor:
    """`librosa.feature.chroma_stft`: pitch classes from a power spectrogram.

    Args:
        y, sr: Waveforms, (..., time), and their sample rate.
        S: In place of `y`, a power spectrogram, (..., freq, frames).
        norm: Of each frame: a positive number, infinity or `None`.
        n_fft, hop_length, win_length, window, center, pad_mode: As in `melspectrogram`.
        tuning: In pitch classes: a number, a tensor from `estimate_tuning`, or `None` to estimate it for each row.
        n_chroma: The number of pitch classes.
        lengths: Where each row of a padded batch ends.
        **kwargs: The filters' `ctroct`, `octwidth` and `base_c`.

    Returns:
        (..., n_chroma, frames), from C upwards.

    Examples:
        >>> import torch
        >>> from torch_hpss import features
        >>> a4 = torch.sin(torch.arange(22050) * 2 * torch.pi * 440 / 22050)
        >>> int(features.chroma_stft(y=a4).mean(-1).argmax())
        9
    """
    (options,) = sorted_into("chroma_stft", kwargs, ["ctroct", "octwidth", "base_c"])
    framing = Framing.of(dict(zip(Framing._fields, (n_fft, hop_length, win_length, window, center, pad_mode))))
    sr, n_chroma = positive("sr", sr), checks.check_int("n_chroma", n_chroma, 1, 1200)
    power, n_fft = spectrogram_of(y, S, lengths, framing, 2.0)
    if tuning is None:
        tuning = tuning_of(power, n_fft // 2 * 2, sr, Search(n_chroma))  # there librosa takes any window for even
    else:
        tuning = checked_tuning(tuning, power.values.shape[:FREQ], power.values)
    with full_precision(power.values):
        chroma = (power.values.mT @ _chroma_filters(power.values, sr, n_fft, n_chroma, tuning, **options).mT).mT
    return power.holding(normalised(chroma, norm_of(norm))).result()


def _magnitudes(clips: Clips, scale: Scale, tuning: Scalar | None) -> Frames:
    spectrogram = clips.once(transform, scale, tuning, 0.5)
    return spectrogram.holding(root(energy(spectrogram.values)))


@constant
def _folding(like: Tensor, n_bins: int, bins_per_octave: int, n_chroma: int, fmin: float) -> Tensor:
    """(n_bins, n_chroma): 1 where a bin belongs to a pitch class."""
    merged = bins_per_octave // n_chroma
    first = round((12 * math.log2(fmin / 440) + 69) % 12 * n_chroma / 12)
    classes = ((exact_steps(like, n_bins) + merged // 2) // merged + first) % n_chroma
    return rounded_like(classes[:, None] == exact_steps(like, n_chroma), like)


def chroma_cqt(
    *,
    y: Tensor | None = None,
    sr: float = 22050,
    C: Tensor | None = None,
    hop_length: int = 512,
    fmin: float | None = None,
    norm: float | None = math.inf,
    threshold: float | None = 0.0,
    tuning: Scalar | None = None,
    n_chroma: int = 12,
    n_octaves: int = 7,
    window: None = None,
    bins_per_octave: int | None = 36,
    cqt_mode: str = "full",
    lengths: Lengths = None,
) -> Tensor:
    """`librosa.feature.chroma_cqt`: pitch classes from a constant-Q transform.

    Args:
        y, sr: Waveforms, (..., time), and their sample rate.
        C: In place of `y`, the magnitudes of a constant-Q transform, (..., bin, frames).
        hop_length, fmin, threshold, n_chroma, n_octaves, bins_per_octave: As in librosa.
        norm: Of each frame: a positive number, infinity or `None`.
        tuning: As in `cqt`, in bins of `bins_per_octave`.
        window, cqt_mode: Only their defaults are offered.
        lengths: Where each row of a padded batch ends.

    Returns:
        (..., n_chroma, frames), from C upwards.

    Examples:
        >>> import torch
        >>> from torch_hpss import features
        >>> a4 = torch.sin(torch.arange(22050) * 2 * torch.pi * 440 / 22050)
        >>> int(features.chroma_cqt(y=a4).mean(-1).argmax())
        9
    """
    only("window", window, None)
    only("cqt_mode", cqt_mode, "full")
    n_chroma, n_octaves = checks.check_int("n_chroma", n_chroma), checks.check_int("n_octaves", n_octaves, 1, 16)
    per_octave = n_chroma if bins_per_octave is None else checks.check_int("bins_per_octave", bins_per_octave)
    if per_octave % n_chroma:
        raise HPSSError(f"bins_per_octave must be a multiple of n_chroma={n_chroma}, got {per_octave}")
    scale = scale_of(sr, hop_length, fmin, n_octaves * per_octave, per_octave)
    if C is None:
        clips = clips_of(y, lengths, "C")
        tuning = None if tuning is None else checked_tuning(tuning, clips.samples.shape[:-1], clips.samples)
        with full_precision(clips.samples):
            bins = clips.once(_magnitudes, scale, tuning)
    else:
        bins = Frames.given("C", C, lengths, ("bin", "frames"))
    with full_precision(bins.values):
        chroma = (bins.values.mT @ _folding(bins.values, bins.values.shape[FREQ], per_octave, n_chroma, scale.fmin)).mT
    if threshold is not None:
        chroma = torch.where(chroma < positive("threshold", threshold, or_zero=True), 0, chroma)
    return bins.holding(normalised(chroma, norm_of(norm))).result()


_CHROMA_CQT_OPTIONS = tuple(inspect.signature(chroma_cqt).parameters)


@constant
def _circles(like: Tensor, n_chroma: int) -> Tensor:
    """(n_chroma, 6): each pitch class on the circles of fifths, minor thirds and major thirds."""
    semitones = exact_steps(like, n_chroma) * (12 / n_chroma)
    circles = ((7 / 6, 1.0), (3 / 2, 1.0), (2 / 3, 0.5))
    waves = [radius * wave(math.pi * step * semitones) for step, radius in circles for wave in (torch.sin, torch.cos)]
    return rounded_like(torch.stack(waves, 1), like)


def tonnetz(
    *, y: Tensor | None = None, sr: float = 22050, chroma: Tensor | None = None, lengths: Lengths = None, **kwargs: Any
) -> Tensor:
    """`librosa.feature.tonnetz`: the tonal centroid.

    Args:
        y, sr: Waveforms, (..., time), and their sample rate.
        chroma: In place of `y`, pitch classes, (..., class, frames).
        lengths: Where each row of a padded batch ends.
        **kwargs: For `chroma_cqt`.

    Returns:
        (..., 6, frames): two coordinates each for fifths, minor thirds and major thirds.

    Examples:
        >>> import torch
        >>> from torch_hpss import features
        >>> features.tonnetz(y=torch.randn(2, 22050)).shape
        torch.Size([2, 6, 44])
    """
    sorted_into("tonnetz", kwargs, _CHROMA_CQT_OPTIONS)
    if chroma is None and kwargs.get("C") is None and y is None:
        raise HPSSError("give y or chroma")
    if chroma is None:
        chroma, lengths = chroma_cqt(y=y, sr=sr, lengths=lengths, **kwargs), None  # its padding is zeros already
    classes = Frames.given("chroma", chroma, lengths, ("class", "frames"))
    with full_precision(classes.values):
        centroids = normalised(classes.values, 1).mT @ _circles(classes.values, classes.values.shape[FREQ])
    return classes.holding(centroids.mT).result()
