"""A small network that learns to correct the masks of `music`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..networks.blocks import Conv2d, adopt_convolutions, random_values
from ..ops import checks
from ..ops.layer import Separation
from ..ops.levels import FREQ, TIME, drop_padding, energy, full_precision
from ..ops.median import median_over_time, sliding_median
from ..ops.parameters import WatchedNetwork, start_from
from .masking import MaskingSeparator, apply_masks
from .music import MusicHPSS, spectrogram_odds

MAX_WIDTH = 72
_DILATIONS = ((1, 1), (2, 2), (4, 1), (1, 4))
_FEATURES = 5
_FINE_BINS, _GROUP = 128, 8


class LearnedHPSS(MaskingSeparator, WatchedNetwork):
    """`music` plus a convolutional correction to its log-odds, which starts at zero.

    The network sees only ratios, so its masks do not depend on the level. It works on single bins up to 1.4 kHz,
    and on groups of 8 above, where partials matter less. No weights ship: `torch-hpss train` makes them.

    Args:
        sample_rate: Sets the windows. Bins have the same width at any rate, so weights serve them all. If it is not
            given, 44,100 Hz is assumed, with a warning.
        channels: Width of the network. 16 gives about 9,400 parameters, and 64 about 150,000.
        seed: Sets the hidden layers' starting values, leaving torch's global generator alone.

    Returns:
        When called on a (..., time) waveform, `Separation(harmonic, percussive)`, each of that shape.

    Examples:
        >>> import torch, torch_hpss
        >>> harmonic, percussive = torch_hpss.LearnedHPSS(sample_rate=16000)(torch.randn(2, 16000))
        >>> harmonic.shape
        torch.Size([2, 16000])
    """

    def __init__(self, *, sample_rate: int | None = None, channels: int = 16, seed: int = 0) -> None:
        start = MusicHPSS(sample_rate=checks.rate_or_assumed(sample_rate, 44100, "LearnedHPSS"))
        super().__init__(start.stft)
        self.start, self.channels = start, checks.check_int("channels", channels, 1, MAX_WIDTH)
        self.sample_rate = start.sample_rate
        self.entry = Conv2d(_FEATURES, channels, 1)
        self.blocks = nn.ModuleList(Conv2d(channels, channels, 3, padding=d, dilation=d) for d in _DILATIONS)
        self.exit = Conv2d(channels, 2, 1)
        adopt_convolutions(self, TIME)
        values = random_values(self, checks.check_int("seed", seed, 0, 2**63))
        for name in ("exit.weight", "exit.bias"):
            values[name].zero_()
        start_from(self, values, pretrained=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        adopt_convolutions(self, TIME)

    @property
    def reach(self) -> int:
        return self.start.reach + sum(d[1] for d in _DILATIONS)

    @property
    def stride(self) -> int:
        return self.start.stride

    def masks_of(self, signal: Tensor, spectrogram: Tensor, lengths: Tensor | None) -> tuple[Tensor, None]:
        energies = energy(spectrogram)
        return self.refine(self.start.odds(signal, energies, lengths), energies, self.stft.frames(lengths)), None

    def refine(self, odds: Tensor, energies: Tensor, frames: Tensor | None) -> Tensor:
        """The harmonic mask, from the log-odds of `music`."""
        offset, slope = (_ungroup(x, odds.shape[FREQ]) for x in self._correct(odds, energies, frames).unbind(-3))
        return torch.sigmoid(-(odds * (1 + torch.tanh(slope)) + offset))

    def _correct(self, odds: Tensor, energies: Tensor, frames: Tensor | None) -> Tensor:
        self.check_weights()
        bands = _group(energies) + 1e-12
        height = torch.arange(bands.shape[FREQ], device=bands.device, dtype=bands.dtype)[:, None].add(2).log() / 2 - 2
        features = [
            _group(torch.tanh(odds / 4)) * 2,
            torch.tanh((bands / median_over_time(bands, 15, frames)).log() / 4) * 2,
            torch.tanh((bands / sliding_median(bands, 15, FREQ)).log() / 4) * 2,
            (bands / bands.sum(FREQ, keepdim=True)).log() / 8 + 1,
            height.expand_as(bands),
        ]
        x = torch.stack(features, -1).reshape(-1, *bands.shape[FREQ:], _FEATURES).permute(0, 3, 1, 2)  # channels last
        ends = None if frames is None else frames.expand(*bands.shape[:FREQ], 1, 1).reshape(-1, 1, 1, 1)
        x = self.entry(x)
        for block in self.blocks:
            x = x + block(drop_padding(functional.silu(x), ends))
        return self.exit(functional.silu(x)).reshape(*bands.shape[:FREQ], 2, *bands.shape[FREQ:])


def learned_hpss(
    spectrogram: Tensor, *, model: LearnedHPSS, guides: Sequence[Tensor] = (), mask: bool = False
) -> Separation:
    """The functional form of `LearnedHPSS`.

    Args:
        spectrogram: Complex values or magnitudes, (..., freq, frames), from the model's window.
        model: The layer whose network to use.
        guides: As in `music_hpss`.
        mask: Return the two masks, from 0 to 1, in place of the parts.

    Returns:
        `Separation(harmonic, percussive)`, each of the spectrogram's shape.

    Examples:
        >>> import torch, torch_hpss
        >>> model = torch_hpss.LearnedHPSS(sample_rate=22050)
        >>> spectrogram = torch.randn(1025, 50, dtype=torch.complex64)
        >>> torch_hpss.functional.learned_hpss(spectrogram, model=model).harmonic.shape
        torch.Size([1025, 50])
    """
    with full_precision(spectrogram):
        harmonic = model.refine(*spectrogram_odds(spectrogram, guides, model.start.sample_rate), None)
    return apply_masks(spectrogram, harmonic, None, mask)


def _group(x: Tensor) -> Tensor:
    """The low bins as they are, then means of whole groups."""
    groups = max(0, x.shape[FREQ] - _FINE_BINS) // _GROUP
    high = x[..., _FINE_BINS : _FINE_BINS + groups * _GROUP, :].unflatten(FREQ, (groups, _GROUP)).mean(FREQ)
    return torch.cat([x[..., :_FINE_BINS, :], high], FREQ)


def _ungroup(x: Tensor, bins: int) -> Tensor:
    index = torch.arange(bins, device=x.device)
    index = torch.minimum(index, _FINE_BINS + (index - _FINE_BINS).clamp_min(0) // _GROUP).clamp_max(x.shape[FREQ] - 1)
    return x.index_select(FREQ, index)
