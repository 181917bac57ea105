"""How far a recording lies from the tuning of A = 440 Hz, judged by the peaks of its spectrogram."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..host.torch_state import has_values, is_transformed
from ..kernels import fused
from ..ops import checks
from ..ops.checks import HPSSError, Scalar
from ..ops.constants import positions
from ..ops.levels import FREQ, drop_padding, narrow
from .clips import Clips, Frames, Lengths, clips_of
from .maths import root
from .options import only, positive, sorted_into
from .spectra import Framing, energies_of, spectrogram_of


class Search(NamedTuple):
    """Which peaks count, and how finely they are sorted."""

    bins_per_octave: int
    resolution: float = 0.01
    fmin: float = 150.0
    fmax: float = 4000.0
    threshold: float = 0.1


@fused
def _peaks(below: Tensor, centre: Tensor, above: Tensor, least: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    """The place and the height of the parabola through each local maximum, and zeros elsewhere."""
    slope = (above - below) / 2
    shift = slope / (2 * centre - (above + below)).clamp_min(1e-37)

    def at_peaks(x: Tensor) -> Tensor:
        return torch.where(centre > torch.maximum(below, least), torch.where(above > centre, 0.0, x), 0.0)

    return at_peaks(index + shift), at_peaks(centre + 0.5 * slope * shift)


def _in_pairs(x: Tensor) -> Tensor:
    """(..., frames, bins) as (..., half as many). Of two neighbouring bins, at most one is a peak."""
    x = pad(x, (0, 1)) if x.shape[-1] % 2 else x
    return (x[..., ::2] + x[..., 1::2]).flatten(-2)


def _histogram(indices: Tensor, size: int) -> Tensor:
    """How often each index from 0 to `size` - 1 comes along the last axis. An index of -1 is left out."""
    counts = indices.new_zeros(*indices.shape[:-1], size + 1, dtype=torch.int32)
    return counts.scatter_add(-1, (indices + 1).long(), counts.new_ones(()).expand(indices.shape))[..., 1:]


def _upper_median(heights: Tensor) -> Tensor:
    """Of the positive float32 values along the last axis, a few bits at a time. A sort takes ten times as long."""
    if is_transformed():  # torch 2.7 cannot map a view of the bits
        middle = ((heights > 0).sum(-1, keepdim=True) - 1).clamp_min(0) // 2
        return heights.sort(descending=True).values.gather(-1, middle)
    bits = heights.view(torch.int32)
    half, found = ((bits > 0).sum(-1, keepdim=True) + 1) // 2, torch.zeros_like(bits[..., :1])
    for shift, size in ((20, 2**11), (10, 2**10), (0, 2**10)):
        at_least = _histogram(((bits - found) >> shift).clamp(-1, size - 1), size).flip(-1).cumsum(-1)
        found = found + (((at_least >= half).sum(-1, keepdim=True, dtype=torch.int32) - 1) << shift)
    return found.view(torch.float32)


def tuning_of(spectrogram: Frames, n_fft: int, sr: float, search: Search, *, squared: bool = False) -> Tensor:
    """One number for each row. If the values are `squared`, the peaks are those of their roots."""
    values, bins = spectrogram.values.detach(), spectrogram.values.shape[FREQ]
    first, stop = max(1, math.ceil(search.fmin * n_fft / sr)), min(bins - 1, math.ceil(search.fmax * n_fft / sr))
    loudest = values.amax(FREQ, keepdim=True)
    spoilt = 0 * drop_padding(loudest, spectrogram.counts).sum((-2, -1))  # a NaN must not pass for a tuning
    if first >= stop:
        return spoilt
    band = values.mT[..., first - 1 : stop + 1]
    band, loudest = (root(band), root(loudest)) if squared else (band, loudest)
    least = search.threshold * loudest
    if spectrogram.counts is not None:
        least = least + (1 - drop_padding(torch.ones_like(least), spectrogram.counts)) * torch.finfo(least.dtype).max
    found = _peaks(band[..., :-2], band[..., 1:-1], band[..., 2:], least.mT, positions(band, stop)[first:])
    places, heights = (_in_pairs(x) for x in found)
    heights, size = heights.float(), math.ceil(1 / search.resolution)
    counted = (heights >= _upper_median(heights)) & (heights > 0)
    pitches = search.bins_per_octave * torch.log2(places.clamp_min(0.1) * (sr / n_fft) / 27.5)
    cells = ((pitches + 0.5 - (pitches + 0.5).floor()) * size).int().clamp(0, size - 1)
    counts = _histogram(torch.where(counted, cells, -1), size)
    return torch.where(counts.any(-1), counts.argmax(-1).to(values.dtype) / size - 0.5, 0.0) + spoilt


def tuning_of_clips(clips: Clips, framing: Framing, sr: float, search: Search) -> Tensor:
    return tuning_of(clips.once(energies_of, framing), framing.n_fft, sr, search, squared=True)


def checked_tuning(tuning: Any, rows: torch.Size, like: Tensor) -> Scalar:
    """A user's number, or their tensor with a value for each of these `rows`."""
    if not isinstance(tuning, Tensor):
        return float(checks.number("tuning", tuning, -1e3, 1e3))
    if tuning.ndim and tuning.shape != rows:
        raise HPSSError(
            f"tuning must be one number, or have the batch's shape {tuple(rows)}; got {tuple(tuning.shape)}"
        )
    if tuning.is_cpu and has_values(tuning) and (tuning.abs() > 0.5).any():  # elsewhere, looking would stall the device
        raise HPSSError("a tensor of tunings must lie from -0.5 to 0.5, as estimate_tuning gives them")
    return tuning.detach().to(like)


def _search_of(given: Mapping[str, Any], bins_per_octave: int, resolution: float) -> Search:
    limits = {name: positive(name, value, or_zero=True) for name, value in given.items()}
    resolution = float(checks.number("resolution", resolution, 1e-5, 1.0, closed=True))
    return Search(checks.check_int("bins_per_octave", bins_per_octave), resolution, **limits)


def estimate_tuning(
    *,
    y: Tensor | None = None,
    sr: float = 22050,
    S: Tensor | None = None,
    n_fft: int = 2048,
    resolution: float = 0.01,
    bins_per_octave: int = 12,
    lengths: Lengths = None,
    **kwargs: Any,
) -> Tensor:
    """`librosa.estimate_tuning`, for each row. No gradient flows.

    Args:
        y, sr: Waveforms, (..., time), and their sample rate.
        S: In place of `y`, a spectrogram's magnitudes, (..., freq, frames).
        n_fft, resolution, bins_per_octave: As in librosa.
        lengths: Where each row of a padded batch ends.
        **kwargs: `fmin`, `fmax`, `threshold` and the STFT's options, as in `librosa.piptrack`.

    Returns:
        The deviation in bins, from -0.5 up to 0.5, of shape (...). A row with no peaks gives 0.

    Examples:
        >>> import torch
        >>> from torch_hpss import features
        >>> round(float(features.estimate_tuning(y=torch.sin(torch.arange(22050) * 2 * torch.pi * 894 / 22050))), 1)
        0.3
    """
    groups = Framing._fields, Search._fields[2:], ["ref"]
    of_frames, of_search, _ = sorted_into("estimate_tuning", kwargs, *groups)
    only("ref", kwargs.get("ref"), None)
    framing = Framing.of({"n_fft": n_fft, "hop_length": None} | of_frames)
    sr, search = positive("sr", sr), _search_of(of_search, bins_per_octave, resolution)
    if S is None:
        clips = clips_of(y, lengths, "S")
        return narrow(clips.once(tuning_of_clips, framing, sr, search), clips.dtype)
    given, n_fft = spectrogram_of(None, S.abs() if isinstance(S, Tensor) else S, lengths, framing, 1.0)
    return narrow(tuning_of(given, n_fft, sr, search), given.dtype)
