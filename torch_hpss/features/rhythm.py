"""Onset strength, its local autocorrelation, and the tempo."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops import checks
from ..ops.checks import HPSSError
from ..ops.levels import FREQ, TIME, drop_padding, energy, narrow
from ..ops.stft import analyse, inverse_real_fft, real_fft
from ..ops.windows import Window, resolve_window
from .clips import Frames, Lengths
from .loudness import decibels
from .maths import normalised, reduced
from .mel import mel_frames, mel_options
from .options import norm_of, only, positive
from .spectra import Framing, window_for

Aggregate = Callable[..., Any] | str | None
_LEAK = 0.99


def _flux(levels: Frames, before: Tensor, lag: int, delay: int, aggregate: Aggregate) -> Frames:
    """(..., 1, frames): the rise of the `levels` over `before`, `lag` frames earlier. It comes `delay` frames late."""
    count = levels.values.shape[TIME]
    rises = (levels.values[..., lag:] - before[..., : max(0, count - lag)]).clamp_min(0)
    return levels.holding(pad(reduced(rises.mT, aggregate or "mean").mT, (lag + delay, 0))[..., :count])


def _delay(options: Mapping[str, Any]) -> int:
    framing = Framing.of({name: options[name] for name in ("n_fft", "hop_length") if name in options})
    return framing.n_fft // (2 * framing.hop_length)


def _detrended(x: Tensor) -> Tensor:
    """y[n] = x[n] - x[n - 1] + 0.99 y[n - 1], as a product of spectra."""
    count = x.shape[TIME]
    steps = torch.arange(count, device=x.device, dtype=x.dtype)
    response = torch.where(steps == 0, 1, (_LEAK - 1) * _LEAK ** (steps - 1))
    return inverse_real_fft(real_fft(pad(x, (0, count))) * real_fft(pad(response, (0, count))), 2 * count)[..., :count]


def onset_strength(
    *,
    y: Tensor | None = None,
    sr: float = 22050,
    S: Tensor | None = None,
    lag: int = 1,
    max_size: int = 1,
    ref: Tensor | None = None,
    detrend: bool = False,
    center: bool = True,
    feature: None = None,
    aggregate: Aggregate = None,
    top_db: float | None = 80.0,
    lengths: Lengths = None,
    **kwargs: Any,
) -> Tensor:
    """`librosa.onset.onset_strength`: the mean rise of the mel bands, in dB.

    Args:
        y, sr: Waveforms, (..., time), and their sample rate.
        S: In place of `y`, a spectrogram in dB, (..., band, frames).
        lag, max_size, ref, detrend, center: As in librosa.
        feature: Not offered. Compute your own spectrogram, and pass it as `S`.
        aggregate: Over the bands: NumPy's or torch's `mean`, `median`, `max` or `min`, or its name.
        top_db: As in `power_to_db`.
        lengths: Where each row of a padded batch ends.
        **kwargs: For `melspectrogram`.

    Returns:
        (..., frames).

    Examples:
        >>> import torch
        >>> from torch_hpss import features
        >>> int(features.onset_strength(y=(torch.arange(22050) == 20 * 512).float()).argmax())
        21
    """
    only("feature", feature, None)
    if S is None:
        levels = decibels(mel_frames("onset_strength", y, None, sr, lengths, kwargs), top_db=top_db)
    else:
        mel_options("onset_strength", kwargs)
        levels = Frames.given("S", S[None] if isinstance(S, Tensor) and S.ndim == 1 else S, lengths)
    before, size = levels.values, checks.check_int("max_size", max_size, 1, checks.MAX_KERNEL)
    if ref is not None:
        if getattr(ref, "shape", None) != before.shape:
            raise HPSSError(f"ref must be a tensor of the spectrogram's shape {tuple(before.shape)}")
        before = Frames.given("ref", ref, None).values
    elif size > 1:
        before = pad(before, (0, 0, size // 2, (size - 1) // 2), value=-math.inf).unfold(FREQ, size, 1).amax(-1)
    if aggregate is False:
        raise HPSSError("aggregate=False is not offered; it must be mean, median, max or min")
    flux = _flux(levels, before, checks.check_int("lag", lag), _delay(kwargs) if center else 0, aggregate)
    return (flux.holding(_detrended(drop_padding(flux.values, flux.counts))) if detrend else flux).result().squeeze(-2)


def _envelope(y: Any, sr: float, given: Any, hop_length: int, lengths: Lengths) -> Frames:
    if given is not None:
        return Frames.given("onset_envelope", given, lengths, ("frames",))
    if y is None:
        raise HPSSError("give y or onset_envelope")
    levels = decibels(mel_frames("onset_strength", y, None, sr, lengths, options := {"hop_length": hop_length}))
    return _flux(levels, levels.values, 1, _delay(options), None)


def _autocorrelations(envelope: Frames, length: int, center: bool, window: Window, norm: float | None) -> Frames:
    """(..., lag, frames)."""
    x, counts, half = envelope.values, envelope.counts, length // 2
    if center:  # each end of each row runs down to zero in a straight line
        count, places = x.shape[TIME], torch.arange(-half, x.shape[TIME] + half, device=x.device)
        nearest = places.clamp(0, count - 1) if counts is None else places.minimum(counts - 1).clamp_min(0)
        ramps = (1 - (places - nearest).abs().to(x.dtype) / max(1, half)).clamp_min(0)
        x = x.gather(TIME, nearest.expand(*x.shape[:-1], -1)) * ramps
    elif (count := x.shape[TIME] - length + 1) < 1:
        raise HPSSError(f"there are {x.shape[TIME]} frames, and with center=False win_length={length} needs as many")
    elif counts is not None:
        counts = (counts - length + 1).clamp_min(0)
    size = min(factor << ((2 * length - 1) // factor).bit_length() for factor in (2, 6, 10))  # its FFT is quick
    taper = pad(window_for(x, resolve_window(window, length), length, length), (size // 2, size - size // 2 - length))
    power = energy(analyse(x.squeeze(-2), taper, 1, count))
    lags = inverse_real_fft(torch.complex(power, torch.zeros_like(power)), size)[..., :length]
    return Frames(normalised(lags, norm, -1).mT, counts, envelope.dtype)


def tempogram(
    *,
    y: Tensor | None = None,
    sr: float = 22050,
    onset_envelope: Tensor | None = None,
    hop_length: int = 512,
    win_length: int = 384,
    center: bool = True,
    window: Window = "hann",
    norm: float | None = math.inf,
    lengths: Lengths = None,
) -> Tensor:
    """`librosa.feature.tempogram`: the local autocorrelation of the onset strength.

    Args:
        y, sr: Waveforms, (..., time), and their sample rate.
        onset_envelope: In place of `y`, its `onset_strength`, (..., frames).
        hop_length, win_length, center, window: As in librosa. `win_length` counts frames.
        norm: Of each frame: a positive number, infinity or `None`.
        lengths: Where each row of a padded batch ends.

    Returns:
        (..., win_length, frames), by lag in frames.

    Examples:
        >>> import torch
        >>> from torch_hpss import features
        >>> features.tempogram(y=torch.randn(22050)).shape
        torch.Size([384, 44])
    """
    envelope, length = _envelope(y, sr, onset_envelope, hop_length, lengths), _checked_length(win_length)
    return _autocorrelations(envelope, length, center, window, norm_of(norm)).result()


def _checked_length(frames: Any, name: str = "win_length") -> int:
    return checks.check_int(name, frames, 2, 2**16)


def tempo(
    *,
    y: Tensor | None = None,
    sr: float = 22050,
    onset_envelope: Tensor | None = None,
    tg: Tensor | None = None,
    hop_length: int = 512,
    start_bpm: float = 120,
    std_bpm: float = 1.0,
    ac_size: float = 8.0,
    max_tempo: float | None = 320.0,
    aggregate: Aggregate = torch.mean,
    prior: None = None,
    lengths: Lengths = None,
) -> Tensor:
    """`librosa.feature.tempo`, in beats a minute. No gradient flows.

    Args:
        y, sr: Waveforms, (..., time), and their sample rate.
        onset_envelope, tg: In place of `y`, its `onset_strength` or its `tempogram`.
        hop_length, start_bpm, std_bpm, ac_size, max_tempo: As in librosa.
        aggregate: Over the frames, as in `onset_strength`; or `None` for a tempo in each frame.
        prior: Not offered.
        lengths: Where each row of a padded batch ends.

    Returns:
        (..., 1), or with no `aggregate`, (..., frames). Silence gives the tempo nearest to `start_bpm`.

    Examples:
        >>> import torch
        >>> from torch_hpss import features
        >>> features.tempo(y=(torch.arange(220500) % (25 * 512) == 0).float()).round()
        tensor([103.])
    """
    only("prior", prior, None)
    frame_rate = positive("sr", sr) / checks.check_int("hop_length", hop_length)
    if tg is None:
        length = _checked_length(int(positive("ac_size", ac_size) * sr) // hop_length, "ac_size in frames")
        envelope = _envelope(y, sr, onset_envelope, hop_length, lengths)
        lags = _autocorrelations(envelope.holding(envelope.values.detach()), length, True, "hann", math.inf)
    else:
        lags = Frames.given("tg", tg, lengths, ("lag", "frames"))
    strengths = lags.values.detach() if aggregate is None else reduced(lags.values.detach(), aggregate, lags.counts)
    bpms = 60 * frame_rate / torch.arange(strengths.shape[FREQ], device=strengths.device, dtype=strengths.dtype)
    priors = -0.5 * ((bpms / positive("start_bpm", start_bpm)).log2() / positive("std_bpm", std_bpm)) ** 2
    if max_tempo is not None:
        priors = torch.where(bpms < positive("max_tempo", max_tempo), priors, -math.inf)
    best = ((1e6 * strengths.clamp_min(0)).log1p() + priors[:, None]).argmax(FREQ, keepdim=True)
    found = bpms[best] + 0 * strengths[..., :1, :]  # a NaN must not pass for a tempo
    return narrow(drop_padding(found, lags.counts), lags.dtype).squeeze(-2)
