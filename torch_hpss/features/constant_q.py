"""The constant-Q transform (Schörkhuber and Klapuri, 2010): one octave's filters, at ever lower rates."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops import checks
from ..ops.checks import HPSSError, Scalar
from ..ops.constants import constant, one
from ..ops.levels import full_precision
from ..ops.stft import real_fft
from .clips import Clips, Frames, Lengths, clips_of
from .maths import exact_steps, rounded_like
from .options import only, positive
from .spectra import Framing, spectra_from
from .tuning import Search, checked_tuning, tuning_of_clips

C1 = 440 * 2 ** (-45 / 12)
_LEAD = 32
"""The samples that a halved signal keeps before its start, where its filter rings."""
_PASSBAND = 0.2
"""What halving keeps intact, as a share of the sample rate."""
_MAIN_LOBES, _SIDE_LOBES = 3, 6
"""In a filter's own bins: how far its response matters to halving, and how far it is used at all."""


class Scale(NamedTuple):
    sr: float
    hop_length: int
    fmin: float
    n_bins: int
    bins_per_octave: int
    filter_scale: float = 1.0
    sparsity: float = 0.01

    @property
    def q(self) -> float:
        """The periods in each filter."""
        step = 2 ** (2 / self.bins_per_octave)
        return self.filter_scale * (step + 1) / (step - 1)

    def hertz(self, index: Any) -> Any:
        return self.fmin * 2 ** (index / self.bins_per_octave)

    def librosas_halvings(self, octave: int) -> int:
        """librosa rounds each filter to whole samples, at its own rate for that octave, counted from the top."""
        twos, octaves = (self.hop_length & -self.hop_length).bit_length() - 1, -(-self.n_bins // self.bins_per_octave)
        room = math.ceil(math.log2(self.sr / 2 / (self.hertz(self.n_bins - 1) * (1 + 0.75 / self.q)))) - 2
        return min(twos, octave + max(0, min(room, twos - octaves + 1)))


@constant
def _halving_matrix(like: Tensor) -> Tensor:
    """A low-pass filter of 63 taps, which is flat up to 0.2 of the rate and 79 dB down from 0.28.

    It takes blocks of 64 samples. The first 32 columns give a block's share in its own 32 results, and the others its
    share in the 32 before those.
    """
    steps = exact_steps(like, 4 * _LEAD)
    lags = (steps[:, None] - 2 * steps[:_LEAD] - _LEAD) / _LEAD
    taps = torch.sinc(lags * _LEAD * 0.478) * torch.i0(7.7 * (1 - lags * lags).clamp_min(0).sqrt()) * (lags.abs() < 1)
    return rounded_like(torch.cat((taps / taps.sum(0)).chunk(2), 1), like)


def _halved(samples: Tensor, lead: int) -> Tensor:
    """At half the rate. The input has `lead` samples before time 0, and the result has `_LEAD`."""
    before = 3 * _LEAD - lead
    blocks = pad(samples, (before, 2 * _LEAD + -(before + samples.shape[-1]) % (2 * _LEAD))).unflatten(
        -1, (-1, 2 * _LEAD)
    )
    own, earlier = (blocks @ _halving_matrix(samples)).chunk(2, -1)
    return (own[..., :-1, :] + earlier[..., 1:, :]).flatten(-2)


def _cut_to_its_ends(samples: Tensor, clips: Clips, halvings: int) -> Tensor:
    """librosa drops what rings before and after a halved signal. That moves its first and last frames by up to 5%."""
    length = clips.samples.shape[-1] if clips.ends is None else clips.ends
    places = torch.arange(-_LEAD, samples.shape[-1] - _LEAD, device=samples.device)
    return samples * ((places >= 0) & (places < -(-length // 2**halvings)))


def _filters(frequencies: Tensor, scale: Scale, size: int, grain: float) -> Tensor:
    """The spectra, (..., bin, freq), of Hann windows of `q` periods at these `frequencies`, in turns a sample.

    Each window has a sum of 1, and an odd length in units of `grain` samples.
    """
    times = torch.arange(-size // 2, size // 2, device=frequencies.device, dtype=frequencies.dtype)
    lengths = (2 * (float(scale.q) / frequencies / (2 * grain)).floor() + 1).unsqueeze(-1) * grain
    windows = torch.cos(math.pi * ((times + grain / 2) / lengths).clamp(-0.5, 0.5)).square()
    windows, angles = windows / (size * windows.sum(-1, keepdim=True)), 2 * math.pi * frequencies.unsqueeze(-1) * times
    real, imag = real_fft(windows * angles.cos()), real_fft(windows * angles.sin())
    spectra = torch.complex(real.real - imag.imag, real.imag + imag.real)
    # As librosa does, drop the smallest values that together make the share `sparsity` of each filter.
    sizes = spectra.abs()
    ascending = sizes.sort().values
    dropped = (ascending.cumsum(-1) < scale.sparsity * sizes.sum(-1, keepdim=True)).sum(-1, keepdim=True)
    return spectra * (sizes >= ascending.gather(-1, dropped.clamp_max(sizes.shape[-1] - 1)))


def _octave_matrix(
    frequencies: Tensor, low: float, high: float, scale: Scale, grain: float
) -> tuple[int, slice, Tensor]:
    """For filters from `low` to `high`: a frame's size, the band of its spectrum that they reach, and their matrix.

    That matrix takes interleaved real and imaginary parts to the same.
    """
    size, reach = 2 ** math.ceil(math.log2(scale.q / low + 2 * grain)), _SIDE_LOBES / scale.q
    band = slice(max(0, int(size * low * (1 - reach))), min(size // 2, int(size * high * (1 + reach))) + 1)
    filters = _filters(frequencies, scale, size, grain)[..., band].mT
    rows = (filters.real, filters.imag), (-filters.imag, filters.real)
    return size, band, torch.stack([torch.stack(row, -1).flatten(-2) for row in rows], -2).flatten(-3, -2)


def _band_of_frames(samples: Tensor, halvings: int, hop: int, count: int, size: int, band: slice) -> Tensor:
    """(..., count, band): the spectra of frames every `hop` of the first rate, which may fall between two samples."""
    lead, divisor = _LEAD if halvings else 0, 2**halvings
    if hop % divisor == 0:
        return spectra_from(samples, lead, one(samples).expand(size), hop // divisor, count)[..., band]
    centres, steps = torch.arange(count, device=samples.device) * hop, torch.arange(size, device=samples.device)
    indices = ((centres // divisor + lead)[:, None] + steps).flatten()
    frames = pad(samples, (size // 2, size // 2)).index_select(-1, indices).unflatten(-1, (count, size))
    angles = ((centres % divisor)[:, None] * steps[band]).to(samples.dtype) * (2 * math.pi / size / divisor)
    return real_fft(frames)[..., band] * torch.complex(angles.cos(), angles.sin())


def _octaves(clips: Clips, scale: Scale, slack: float) -> Iterator[tuple[Tensor, int, int]]:
    """From the top octave down: the signal at the lowest rate that holds it, its halvings, and librosa's."""
    samples, halvings, cut = clips.samples, 0, 0
    for octave, stop in enumerate(range(scale.n_bins, 0, -scale.bins_per_octave)):
        top, theirs = scale.hertz(stop - 1 + slack) / scale.sr, scale.librosas_halvings(octave)
        while True:
            if cut < halvings <= theirs:
                samples, cut = _cut_to_its_ends(samples, clips, halvings), halvings
            if top * 2**halvings * (1 if halvings < theirs else 1 + _MAIN_LOBES / scale.q) > _PASSBAND:
                break
            samples, halvings = _halved(samples, _LEAD if halvings else 0), halvings + 1
        yield samples, halvings, min(theirs, halvings)


def transform(clips: Clips, scale: Scale, tuning: Scalar | None, exponent: float) -> Frames:
    """Complex (..., bin, frames). Each bin is weighted by its filter's length to that `exponent`."""
    if tuning is None:
        tuning = clips.once(tuning_of_clips, Framing.of({}), scale.sr, Search(scale.bins_per_octave))
    shifts: Scalar
    if isinstance(tuning, Tensor):  # the sizes must suit any value
        shifts, slack = tuning.unsqueeze(-1).nan_to_num(), 0.5
    else:
        scale, shifts, slack = scale._replace(fmin=scale.hertz(tuning)), 0.0, 0.0
    if (top := scale.hertz(scale.n_bins - 1)) * (1 + 0.75 / scale.q) > scale.sr / 2:
        raise HPSSError(f"the filter at {top:.0f} Hz passes half of sr={scale.sr:g}; lower fmin, n_bins or n_octaves")
    like, per_octave = clips.samples, min(scale.bins_per_octave, scale.n_bins)
    hertz = scale.hertz(torch.arange(scale.n_bins, device=like.device, dtype=like.dtype) + shifts)
    count = 1 + like.shape[-1] // scale.hop_length
    found: list[Tensor] = []
    matrices: dict[tuple[int, int], tuple[int, slice, Tensor]] = {}
    for octave, (samples, halvings, theirs) in enumerate(_octaves(clips, scale, slack)):
        if (key := (octave - halvings, theirs - halvings)) not in matrices:  # most octaves share theirs
            rate = scale.sr * 2.0 ** key[0]
            low, high = (
                scale.hertz(scale.n_bins - per_octave - slack) / rate,
                scale.hertz(scale.n_bins - 1 + slack) / rate,
            )
            matrices[key] = _octave_matrix(hertz[..., -per_octave:] / rate, low, high, scale, 2.0 ** key[1])
        size, band, matrix = matrices[key]
        spectra = torch.view_as_real(_band_of_frames(samples, halvings, scale.hop_length, count, size, band))
        found.insert(0, spectra.flatten(-2) @ matrix)
    gains = ((float(scale.q) * scale.sr / hertz) ** exponent).repeat_interleave(2, -1).unsqueeze(-2)
    parts = torch.cat(found, -1)[..., -2 * scale.n_bins :] * gains
    return clips.frames(torch.view_as_complex(parts.unflatten(-1, (-1, 2))).mT, lambda n: 1 + n // scale.hop_length)


def scale_of(sr: float, hop_length: int, fmin: float | None, n_bins: int, bins_per_octave: int) -> Scale:
    return Scale(
        positive("sr", sr),
        checks.check_int("hop_length", hop_length),
        C1 if fmin is None else float(checks.number("fmin", fmin, 1.0, closed=True)),
        checks.check_int("n_bins", n_bins, 1, 4096),
        checks.check_int("bins_per_octave", bins_per_octave, 1, 1200),
    )


def cqt(
    y: Tensor,
    *,
    sr: float = 22050,
    hop_length: int = 512,
    fmin: float | None = None,
    n_bins: int = 84,
    bins_per_octave: int = 12,
    tuning: Scalar | None = 0.0,
    filter_scale: float = 1,
    norm: float = 1,
    sparsity: float = 0.01,
    window: str = "hann",
    scale: bool = True,
    pad_mode: str = "constant",
    res_type: str = "soxr_hq",
    dtype: None = None,
    lengths: Lengths = None,
) -> Tensor:
    """`librosa.cqt`: the constant-Q transform. Any hop serves, whether or not it is a power of two.

    Args:
        y, sr: Waveforms, (..., time), and their sample rate.
        hop_length, fmin, n_bins, bins_per_octave, filter_scale, sparsity, scale: As in librosa.
        tuning: In bins: a number, a tensor from `estimate_tuning`, or `None` to estimate it for each row.
        norm, window, pad_mode, res_type, dtype: Only their defaults are offered.
        lengths: Where each row of a padded batch ends.

    Returns:
        Complex, (..., n_bins, frames).

    Examples:
        >>> import torch
        >>> from torch_hpss import features
        >>> a4 = torch.sin(torch.arange(22050) * 2 * torch.pi * 440 / 22050)
        >>> int(features.cqt(a4).abs().mean(-1).argmax())
        45
    """
    defaults = {"norm": 1, "window": "hann", "pad_mode": "constant", "res_type": "soxr_hq", "dtype": None}
    for (name, default), value in zip(defaults.items(), (norm, window, pad_mode, res_type, dtype)):
        only(name, value, default)
    clips = clips_of(y, lengths)
    bins = scale_of(sr, hop_length, fmin, n_bins, bins_per_octave)._replace(
        filter_scale=float(checks.number("filter_scale", filter_scale, 0.05, 100.0, closed=True)),
        sparsity=float(checks.number("sparsity", sparsity, 0.0, 0.99, closed=True)),
    )
    tuning = None if tuning is None else checked_tuning(tuning, clips.samples.shape[:-1], clips.samples)
    with full_precision(clips.samples):
        return clips.once(transform, bins, tuning, 0.5 if scale else 1.0).result()
