"""BSS Eval v4, as museval has it, in two passes over a song.

Each estimate is fitted twice by least squares, with filters that hold for the whole song: from its own reference, and
from all the references. In each window, ISR compares the reference with the first fit, SIR the first fit with the
second, and SAR the second with the estimate.

Signals are (item, source, channel, time), and the work is in float64. A "row" is one channel of one source.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..host.resources import usable_memory
from ..ops.blocks import block_elements
from ..ops.checks import HPSSError
from .toeplitz import least_squares_filters

METRICS = ("ISR", "SIR", "SAR")
TAPS = 512
_TRANSFORM = 2**13
"""The size of the transforms that the correlations are summed over."""
_CACHED_SAMPLES = 2**19
_BYTES_A_PAIR = 2 * 2**20
"""About what the solver and the filters take for each pair of rows."""


class Filters(NamedTuple):
    own: Tensor
    """(item, source, channel in, channel out, TAPS), from each reference to its estimate."""
    joint: Tensor
    """(item, row in, row out, TAPS), from all references to each estimate."""


class Correlations:
    """The first pass. Give `add` the song in consecutive stretches, of any lengths.

    Products of two samples are summed within each block, and then across the seam before each block.
    """

    def __init__(self) -> None:
        self._spectra: list[Tensor] = []
        """Within and across blocks: (item, freq, row of the references, row of them and then of the estimates)."""
        self._past: Tensor | None = None
        """The last TAPS samples of the references."""

    def add(self, references: Tensor, estimates: Tensor) -> None:
        """If it fails, nothing has been added, and it may be called again on another device."""
        if self._past is None and references.is_cpu:
            _refuse_too_many(references.shape[1] * references.shape[2])
        spectra = [x.to(references.device) for x in self._spectra]
        past = references.new_zeros(*references.shape[:-1], TAPS) if self._past is None else self._past.to(references)
        block, rows = _TRANSFORM - TAPS, references.shape[1] * references.shape[2]
        size = max(8, block_elements(references, _CACHED_SAMPLES) // (len(references) * rows * block)) * block
        for true, estimate in zip(references.split(size, -1), estimates.split(size, -1)):
            both = pad(torch.cat([true, estimate], 1), (0, -true.shape[-1] % block))
            blocks = both.flatten(1, 2).unflatten(-1, (-1, block))
            tails = torch.cat([past.flatten(1, 2)[:, :, None], blocks[:, :rows, :-1, -TAPS:]], 2)
            whole, heads = (
                _by_frequency(blocks, _TRANSFORM),
                _by_frequency(pad(blocks[..., :TAPS], (TAPS, 0)), 2 * TAPS),
            )
            found = [whole[:, :, :rows].conj() @ whole.mT, _by_frequency(tails, 2 * TAPS).conj() @ heads.mT]
            spectra = [new.add_(old) for new, old in zip(found, spectra)] or found
            past = torch.cat([past, true[..., -TAPS:]], -1)[..., -TAPS:]
        self._spectra, self._past = spectra, past

    def filters(self, device: torch.device | None = None) -> Filters:
        assert self._past is not None
        items, sources, channels, _ = self._past.shape
        within, across = (torch.fft.irfft(spectra.to(device), dim=1)[:, :TAPS] for spectra in self._spectra)
        among, towards = (within + across).chunk(2, -1)

        def own(x: Tensor) -> Tensor:
            by_source = x.reshape(items, TAPS, sources, channels, sources, channels).diagonal(0, 2, 4)
            return by_source.movedim(-1, 1).flatten(0, 1)

        alone = least_squares_filters(own(among), own(towards)).unflatten(0, (items, sources))
        return Filters(alone.movedim(2, -1), least_squares_filters(among, towards).movedim(1, -1))


class Ratios:
    """The second pass, for windows of `window` samples. As in museval, a window is filtered with silence around it."""

    def __init__(self, filters: Filters, window: int) -> None:
        self._window = window
        self._size = 2 * _quick_size((window + TAPS) // 2)  # even, as `_energy` needs
        self._own, self._joint = (torch.fft.rfft(x, self._size) for x in filters)

    def __call__(self, references: Tensor, estimates: Tensor) -> Tensor:
        """ISR, SIR and SAR in dB of each whole window: (3, item, source, windows)."""
        count = max(1, block_elements(references, _CACHED_SAMPLES) // (references.shape[:-1].numel() * self._size))
        framed = (x.unfold(-1, self._window, self._window).movedim(-2, 0).split(count) for x in (references, estimates))
        return torch.cat([self._of_windows(*pair) for pair in zip(*framed)], 1).movedim(1, -1)

    def _of_windows(self, references: Tensor, estimates: Tensor) -> Tensor:
        """(windows, item, source, channel, time) to (3, windows, item, source)."""
        true, estimate = (torch.fft.rfft(x.double(), self._size) for x in (references, estimates))
        own = _filtered(true, self._own.to(true.device))
        joint = _filtered(true.flatten(2, 3), self._joint.to(true.device)).view_as(true)
        signals = _energy(true), _energy(own), _energy(joint)
        errors = _energy(true.sub_(own)), _energy(own.sub_(joint)), _energy(joint.sub_(estimate))
        return 10 * (torch.stack(signals) / torch.stack(errors)).log10()


def _refuse_too_many(rows: int) -> None:
    if (needed := _BYTES_A_PAIR * rows**2) > (usable := usable_memory()) * 0.75:  # the rest is for torch and the audio
        raise HPSSError(
            f"ISR, SIR and SAR of {rows} channels in all need about {needed / 1e9:.1f} GB, too much of the "
            f"{usable / 1e9:.1f} GB that this process may use; add some stems together, or score SDR alone"
        )


def _quick_size(least: int) -> int:
    """The first size from `least` on with no prime factor above 5."""
    odd_parts = (3**threes * 5**fives for threes in range(14) for fives in range(10))
    return min(odd << ((least - 1) // odd).bit_length() for odd in odd_parts)


def _by_frequency(blocks: Tensor, size: int) -> Tensor:
    """The spectra of (item, row, blocks, time), as (item, freq, row, blocks)."""
    spectra = torch.fft.rfft(blocks.double(), size)
    return spectra.flatten(0, 2).T.contiguous().unflatten(1, blocks.shape[:3]).movedim(0, 1)  # a quick kind of copy


def _filtered(spectra: Tensor, responses: Tensor) -> Tensor:
    """(..., in, freq) through (..., in, out, freq). Term by term, nothing larger than the result is made."""
    first, *others = zip(spectra.unsqueeze(-2).unbind(-3), responses.unbind(-3))
    total = first[0] * first[1]
    for spectrum, response in others:
        total.addcmul_(spectrum, response)
    return total


def _energy(spectra: Tensor) -> Tensor:
    """Of (..., channel, freq), by Parseval's theorem and up to a constant. The two end bins count half."""
    parts = torch.view_as_real(spectra)
    ends = parts[..., :: spectra.shape[-1] - 1, :]
    return torch.linalg.vector_norm(parts.flatten(-3), dim=-1).square() - ends.square().sum((-3, -2, -1)) / 2
