"""Decibels, and the root mean square of each frame."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels import fused
from ..ops.checks import HPSSError
from ..ops.levels import FREQ, TIME, energy, widen
from ..ops.neighbours import run_sums
from .clips import Frames, Lengths, clips_of
from .maths import reduced, reduction_named, root
from .options import only, positive
from .spectra import Framing

Reference = float | Tensor | Callable[..., Any]


@fused
def _in_db(power: Tensor, amin: float) -> Tensor:
    return power.clamp_min(amin).log() * (10 / math.log(10)) + 0 * power  # the last term keeps a NaN


def decibels(power: Frames, ref: Reference = 1.0, amin: float = 1e-10, top_db: float | None = 80.0) -> Frames:
    levels = _in_db(power.values, amin := max(positive("amin", amin), 1e-37))
    if callable(ref) or isinstance(ref, (str, Tensor)):
        levels = levels - _in_db(_reference(power, ref).abs(), amin)
    elif (size := positive("ref", abs(ref), or_zero=True)) != 1:
        levels = levels - 10 * math.log10(max(amin, size))
    if top_db is not None:
        peaks = reduced(levels.amax(FREQ, keepdim=True), "max", power.counts)
        levels = torch.maximum(levels, peaks - positive("top_db", top_db, or_zero=True))
    return power.holding(levels)


def _reference(power: Frames, ref: Any) -> Tensor:
    values, counts = power.values, power.counts
    if isinstance(ref, Tensor):
        return ref.to(values)
    if reduction_named(ref):  # frame by frame, so that the padding comes last
        return reduced(
            values.mT.flatten(-2).unsqueeze(-2), ref, None if counts is None else counts * values.shape[FREQ]
        )
    if counts is not None or not callable(ref):
        raise HPSSError(f"ref={ref!r:.60} is not offered here; give a number, a tensor, or max, mean, median or min")
    try:
        return torch.vmap(ref)(values.reshape(-1, *values.shape[FREQ:])).reshape(*values.shape[:FREQ], 1, 1)
    except (TypeError, RuntimeError, ValueError) as error:
        raise HPSSError(f"ref={ref!r:.60} must be a function of torch's that gives one number for an item") from error


def power_to_db(
    S: Tensor, *, ref: Reference = 1.0, amin: float = 1e-10, top_db: float | None = 80.0, lengths: Lengths = None
) -> Tensor:
    """`librosa.power_to_db`: 10 log10(S / ref).

    Args:
        S: Powers, (..., band, frames). The last two axes make one item, or the only axis of a vector.
        ref: A number, a tensor, or a function of one item, such as `torch.max` or `numpy.median`.
        amin: The least value of `S` and of `ref`.
        top_db: How far under its own peak an item may go, or `None` for no limit.
        lengths: Each item's number of frames.

    Returns:
        Decibels, in the shape of `S`.

    Examples:
        >>> import torch
        >>> from torch_hpss import features
        >>> features.power_to_db(torch.tensor([100.0, 1.0, 0.0]), ref=torch.max).round()
        tensor([  0., -20., -80.])
    """
    vector = S[None] if isinstance(S, Tensor) and S.ndim == 0 else S
    is_matrix = getattr(S, "ndim", 2) > 1
    given = Frames.given("S", vector, lengths, ("band", "frames") if is_matrix else ("frames",))
    return decibels(given, ref, amin, top_db).result().reshape(S.shape)


def rms(
    *,
    y: Tensor | None = None,
    S: Tensor | None = None,
    frame_length: int = 2048,
    hop_length: int = 512,
    center: bool = True,
    pad_mode: str = "constant",
    dtype: Any = None,
    lengths: Lengths = None,
) -> Tensor:
    """`librosa.feature.rms`: the root mean square of each frame.

    Args:
        y: Waveforms, (..., time).
        S: In place of `y`, a spectrogram from a transform of `frame_length`, (..., freq, frames).
        frame_length, hop_length, center, pad_mode: As in librosa. `pad_mode` is "constant" or "reflect".
        dtype: Not offered. The result has the input's type.
        lengths: Where each row of a padded batch ends.

    Returns:
        (..., 1, frames).

    Examples:
        >>> import torch
        >>> from torch_hpss import features
        >>> features.rms(y=torch.ones(4096), center=False)
        tensor([[1., 1., 1., 1., 1.]])
    """
    if "float32" not in str(dtype):  # librosa's default, and what we compute in
        only("dtype", dtype, None)
    given = {"frame_length": frame_length, "hop_length": hop_length, "center": center, "pad_mode": pad_mode}
    size, hop, *_ = framing = Framing.of(given, "frame_length")
    if y is None and S is not None:
        is_complex = isinstance(S, Tensor) and S.is_complex()
        spectrogram = Frames.given("S", root(energy(widen(S))) if is_complex else S, lengths, ("freq", "frames"))
        if S.shape[FREQ] != size // 2 + 1:
            raise HPSSError(f"S has {S.shape[FREQ]} frequencies, but frame_length={size} gives {size // 2 + 1}")
        energies = energy(spectrogram.values)  # each bin between the ends stands for two
        total = energies.sum(FREQ, keepdim=True) + energies[..., 1 : (size + 1) // 2, :].sum(FREQ, keepdim=True)
        return spectrogram.holding(root(total) / size).result()
    clips = clips_of(y, lengths, "S")
    samples, first, count = framing.laid_out(clips)
    before, piece = size // 2 - first, math.gcd(size, hop)
    covered = pad(samples, (before, (count - 1) * hop + size - before - samples.shape[-1]))
    sums = run_sums(energy(covered).unflatten(-1, (-1, piece)).sum(-1), size // piece, TIME)[..., :: hop // piece]
    return clips.frames(root(sums / size).unsqueeze(-2), lambda length: framing.frame_count(clips, length)).result()
