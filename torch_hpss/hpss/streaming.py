"""Real-time HPSS over a sliding block of frames (Miyamoto, Kameoka, Ono and Sagayama)."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops import checks
from ..ops.checks import HPSSError, Pair
from ..ops.layer import Separation, Separator
from ..ops.levels import FREQ, TIME, compress, drop_padding, energy, full_precision, narrow, widen
from ..ops.masks import share
from ..ops.median import sliding_median
from ..ops.stft import STFT, inverse_real_fft, overlap_add, real_fft, window_size
from .iterative import neighbour_share
from .masking import apply_masks, level_spectrogram

_HISTORY = {"iterative": 4, "median": 12}


@dataclass
class _Stream:
    """All that a stream remembers. None of it grows."""

    pending: Tensor  # input that later frames still need
    spectra: Tensor  # (..., freq, lookahead): frames that wait for their mask
    block: Tensor  # the analysis block: energies, or the square roots of the input and both parts
    overlap: Tensor  # the unfinished end of the overlap-add
    harmonic: Tensor  # finished output not yet handed over
    delayed: Tensor  # the last `latency` samples of input
    early: int  # synthesised samples still to come that lie before the input's start


class StreamingHPSS(Separator):
    """HPSS of audio that arrives in blocks of any size.

    `process` returns as many samples as it is given, and `flush` the last `latency`. Joined, they are `latency`
    zeros and then the parts of the whole input. Calling the layer gives those parts at once, with gradients.

    Args:
        sample_rate: Sets the default window, 46 ms.
        mode: "iterative" updates the block `n_iter` times a step; "median" takes its medians.
        lookahead, history: Frames of the analysis block after and before the one being finished.
            `history` is 4 for "iterative" and 12 for "median" if not given.
        n_iter, weights: As in `IterativeHPSS`, for "iterative" only. 4 and (1.1, 1) if not given.
        kernel_bins: The median along frequency, for "median" only. 31 if not given.
        n_fft, hop_length: The STFT. `latency` is `n_fft - 1 + lookahead * hop_length`.

    >>> stream = StreamingHPSS(sample_rate=16000)
    >>> parts = [stream.process(block) for block in torch.randn(10, 160)] + [stream.flush()]
    >>> sum(len(part.harmonic) for part in parts) - stream.latency
    1600
    """

    def __init__(
        self,
        *,
        sample_rate: int,
        mode: str = "iterative",
        lookahead: int = 4,
        history: int | None = None,
        n_iter: int | None = None,
        weights: Pair[float] | None = None,
        kernel_bins: int | None = None,
        n_fft: int | None = None,
        hop_length: int | None = None,
    ) -> None:
        super().__init__()
        default_size = window_size(2048 / 44100, checks.rate(sample_rate))
        self.stft = STFT(default_size if n_fft is None else n_fft, hop_length)
        self.mode = checks.one_of("mode", mode, _HISTORY)
        unused = {"kernel_bins": kernel_bins} if mode == "iterative" else {"n_iter": n_iter, "weights": weights}
        checks.refuse_unused(unused, f"in mode {mode!r}")
        self.lookahead = checks.whole("lookahead", lookahead, 0, checks.MAX_KERNEL // 2)
        self.history = checks.whole(
            "history", _HISTORY[self.mode] if history is None else history, 1, checks.MAX_KERNEL // 2
        )
        self.n_iter = checks.iterations(4 if n_iter is None else n_iter)
        self.weights = checks.number_pair("weights", (1.1, 1.0) if weights is None else weights)
        self.kernel_bins = checks.whole("kernel_bins", 31 if kernel_bins is None else kernel_bins, 1, checks.MAX_KERNEL)
        self.reset()

    @property
    def latency(self) -> int:
        """Samples by which the output lags the input."""
        return self.stft.n_fft - 1 + self.lookahead * self.stft.hop_length

    def reset(self) -> None:
        """Forget the stream."""
        self._stream: _Stream | None = None
        self._dtype = torch.float32

    def process(self, block: Tensor) -> Separation:
        """Take the next (..., time) samples, and give as many of each part. No gradient flows."""
        if not (isinstance(block, Tensor) and block.is_floating_point() and block.shape[-1:] == (0,)):
            checks.check_tensor("block", block, ("time",))
        stream = self._stream or self._open(widen(block))
        if block.shape[:-1] != stream.pending.shape[:-1] or block.device != stream.pending.device:
            raise HPSSError(
                f"block of shape {tuple(block.shape)} on {block.device} does not continue a stream of shape "
                f"{(*stream.pending.shape[:-1], 'time')} on {stream.pending.device}; call reset() first"
            )
        with torch.no_grad(), full_precision(block):
            self._stream, parts = self._advance(stream, block.to(stream.pending.dtype))
        self._dtype = block.dtype
        return Separation(*(narrow(part, block.dtype) for part in parts))

    def flush(self) -> Separation:
        """The last `latency` samples. The next `process` starts a new stream."""
        if self._stream is None:
            return Separation(torch.zeros(self.latency), torch.zeros(self.latency))
        parts = self.process(torch.zeros_like(self._stream.delayed, dtype=self._dtype))
        self.reset()
        return parts

    def separate(self, signal: Tensor, lengths: Tensor | None) -> tuple[Tensor, ...]:
        parts = self._advance(self._open(signal), pad(signal, (0, self.latency)))[1]
        return tuple(part[..., self.latency :] for part in parts)

    def masks(self, waveform: Tensor, lengths: Tensor | list[int] | None = None) -> Separation:
        """The two masks, (..., freq, frames), on a centred STFT and with no inverse transform."""
        signal, _, ends = self.prepare(waveform, lengths)
        harmonic = self.harmonic_mask(energy(self.stft.forward(signal)))
        return Separation(*(drop_padding(mask, self.stft.frames(ends)) for mask in (harmonic, 1 - harmonic)))

    def harmonic_mask(self, energies: Tensor) -> Tensor:
        """The mask that a stream of these (..., freq, frames) energies, with silence either side, would get."""
        masks = self._slide(self._empty_block(energies[..., 0]), pad(energies, (0, self.lookahead)))[0]
        return masks[..., self.lookahead :]

    def _empty_block(self, frame: Tensor) -> Tensor:
        block = frame.new_zeros(*frame.shape, self.history + self.lookahead)
        return block if self.mode == "median" else block.expand(3, *block.shape)

    def _slide(self, block: Tensor, energies: Tensor) -> tuple[Tensor, Tensor]:
        """Move the block over new frames. Gives the masks, `lookahead` frames late, and the new block."""
        return (self._medians if self.mode == "median" else self._updates)(block, energies)

    def _open(self, like: Tensor) -> _Stream:
        size, hop, batch = self.stft.n_fft, self.stft.hop_length, like.shape[:-1]
        waiting = like.new_zeros(*batch, size // 2 + 1, self.lookahead)
        return _Stream(
            pending=like.new_zeros(*batch, size - hop),
            spectra=torch.complex(waiting, waiting),
            block=self._empty_block(like.new_zeros(*batch, size // 2 + 1)),
            overlap=like.new_zeros(*batch, 0),
            harmonic=like.new_zeros(*batch, self.latency),
            delayed=like.new_zeros(*batch, self.latency),
            early=size - hop + self.lookahead * hop,
        )

    def _advance(self, stream: _Stream, samples: Tensor) -> tuple[_Stream, tuple[Tensor, Tensor]]:
        stream, count = replace(stream, pending=torch.cat([stream.pending, samples], -1)), samples.shape[-1]
        if stream.pending.shape[-1] >= self.stft.n_fft:
            self._finish_frames(stream)
        delayed, harmonic = torch.cat([stream.delayed, samples], -1), stream.harmonic[..., :count]
        stream = replace(stream, delayed=delayed[..., count:], harmonic=stream.harmonic[..., count:])
        return stream, (harmonic, delayed[..., :count] - harmonic)

    def _finish_frames(self, stream: _Stream) -> None:
        size, hop, window = self.stft.n_fft, self.stft.hop_length, self.stft.taper(stream.pending)
        fresh = real_fft(stream.pending.unfold(-1, size, hop) * window).mT
        count = fresh.shape[TIME]
        mask, stream.block = self._slide(stream.block, energy(fresh))
        spectra = torch.cat([stream.spectra, fresh], TIME)
        envelope = pad(window * window, (0, -size % hop)).view(-1, hop).sum(0).repeat(count)
        total = overlap_add(inverse_real_fft((spectra[..., :count] * mask).mT, size), window, hop)
        total = total + pad(stream.overlap, (0, total.shape[-1] - stream.overlap.shape[-1]))
        finished = (total[..., : count * hop] / envelope)[..., stream.early :]
        stream.harmonic = torch.cat([stream.harmonic, finished], -1)
        stream.pending, stream.overlap = stream.pending[..., count * hop :], total[..., count * hop :]
        stream.spectra, stream.early = spectra[..., count:], max(0, stream.early - count * hop)

    def _medians(self, block: Tensor, energies: Tensor) -> tuple[Tensor, Tensor]:
        count, size = energies.shape[TIME], self.history + 1 + self.lookahead
        block = torch.cat([block.mT, energies.mT], -2).mT
        harmonic = sliding_median(block, size, TIME).narrow(TIME, size // 2, count)
        percussive = sliding_median(block.narrow(TIME, self.history, count), self.kernel_bins, FREQ)
        return share(harmonic, percussive), block[..., count:]

    def _updates(self, block: Tensor, energies: Tensor) -> tuple[Tensor, Tensor]:
        """Slide and update in turn. Each step starts from the last one's result, so steps cannot be batched."""
        masks, parts = [], block.unbind()
        for root in compress(energies, 0.5).split(1, TIME):
            half = root * 0.5**0.5
            roots, harmonic, percussive = (torch.cat(pair, TIME) for pair in zip(parts, (root, half, half)))
            for _ in range(self.n_iter):
                harmonic, percussive = neighbour_share(roots, harmonic, percussive, self.weights[1] / self.weights[0])
            masks.append(share(harmonic[..., self.history] ** 2, percussive[..., self.history] ** 2))
            parts = (roots[..., 1:], harmonic[..., 1:], percussive[..., 1:])
        return torch.stack(masks, TIME), torch.stack(parts)


def streaming_hpss(spectrogram: Tensor, *, mask: bool = False, **options: Any) -> Separation:
    """Split a complex or magnitude (..., freq, frames) tensor as `StreamingHPSS` would, seeing little ahead.

    `options` are the layer's, less the rate and the STFT's.
    """
    checks.refuse_unused(
        {name: options.get(name) for name in ("sample_rate", "n_fft", "hop_length")}, "on a spectrogram"
    )
    harmonic = StreamingHPSS(sample_rate=44100, **options).harmonic_mask(energy(level_spectrogram(spectrogram)[0]))
    return apply_masks(spectrogram, harmonic, None, mask)
