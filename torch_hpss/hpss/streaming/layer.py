"""Real-time HPSS over a sliding block of frames (Miyamoto, Kameoka, Ono and Sagayama)."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...kernels.backends import can_fuse, is_watched
from ...ops import checks
from ...ops.checks import HPSSError, Pair
from ...ops.layer import Separation, Separator
from ...ops.levels import drop_padding, energy, narrow, widen
from ...ops.stft import STFT, window_size
from ..masking import apply_masks, level_spectrogram
from .masks import SlidingMedians, SlidingUpdates
from .streams import FusedStream, Setup, Stream

_HISTORY = {"iterative": 4, "median": 12}
_MOST_FUSED_HOPS = 8
"""A stream that starts with a longer block is better served by taking many frames at once."""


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

    Returns:
        From `process` and `flush`, and when called on a whole (..., time) waveform, `Separation(harmonic, percussive)`,
        each (..., time).

    Examples:
        >>> import torch, torch_hpss
        >>> stream = torch_hpss.StreamingHPSS(sample_rate=16000)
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
        self.sample_rate = checks.rate(sample_rate)
        default_size = window_size(2048 / 44100, self.sample_rate)
        self.stft = STFT(default_size if n_fft is None else n_fft, hop_length)
        self.mode = checks.one_of("mode", mode, _HISTORY)
        unused = {"kernel_bins": kernel_bins} if mode == "iterative" else {"n_iter": n_iter, "weights": weights}
        checks.refuse_unused(unused, f"in mode {mode!r}")
        self.lookahead = checks.check_int("lookahead", lookahead, 0, checks.MAX_KERNEL // 2)
        self.history = checks.check_int(
            "history", _HISTORY[self.mode] if history is None else history, 1, checks.MAX_KERNEL // 2
        )
        self.n_iter = checks.iterations(4 if n_iter is None else n_iter)
        self.weights = checks.number_pair("weights", (1.1, 1.0) if weights is None else weights)
        self.kernel_bins = checks.check_int(
            "kernel_bins", 31 if kernel_bins is None else kernel_bins, 1, checks.MAX_KERNEL
        )
        self.reset()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_like" not in state:  # as the first release pickled it
            self.reset()

    @property
    def _setup(self) -> Setup:
        if self.mode == "median":
            return Setup(self.stft, SlidingMedians(self.history, self.lookahead, self.kernel_bins), self.latency)
        ratio = self.weights[1] / self.weights[0]
        return Setup(self.stft, SlidingUpdates(self.history, self.lookahead, self.n_iter, ratio), self.latency)

    @property
    def latency(self) -> int:
        """Samples by which the output lags the input."""
        return self.stft.n_fft - 1 + self.lookahead * self.stft.hop_length

    def reset(self) -> None:
        """Forget the stream."""
        self._stream: Stream | FusedStream | None = None
        self._like = torch.empty(0, device="cpu")
        """No samples, with the batch shape and device of the stream's blocks, and the type that it computes in."""
        self._dtype = torch.float32

    def process(self, block: Tensor) -> Separation:
        """Take the next (..., time) samples, and give as many of each part. No gradient flows."""
        if not (isinstance(block, Tensor) and block.is_floating_point() and block.ndim):  # it may be empty
            checks.check_tensor("block", block, ("time",))
        stream = self._stream or self._open(widen(block.detach()))
        if block.shape[:-1] != self._like.shape[:-1] or block.device != self._like.device:
            raise HPSSError(
                f"block of shape {tuple(block.shape)} on {block.device} does not continue a stream of shape "
                f"{(*self._like.shape[:-1], 'time')} on {self._like.device}; call reset() first"
            )
        with torch.no_grad():
            harmonic, percussive = stream.advance(block.to(self._like.dtype))
        if block.dtype != self._dtype:
            self._dtype = block.dtype
        return Separation(narrow(harmonic, block.dtype), narrow(percussive, block.dtype))

    def flush(self) -> Separation:
        """The last `latency` samples. The next `process` starts a new stream."""
        if self._stream is None:
            return Separation(self._like.new_zeros(self.latency), self._like.new_zeros(self.latency))
        parts = self.process(self._like.new_zeros(*self._like.shape[:-1], self.latency, dtype=self._dtype))
        self.reset()
        return parts

    def _open(self, first: Tensor) -> Stream | FusedStream:
        if first.shape[-1]:
            checks.check_tensor("block", first, ("time",))
        checks.check_axis_order("block", first, doubted=16, refused=checks.MAX_CHANNELS)
        is_short = first.shape[-1] <= _MOST_FUSED_HOPS * self.stft.hop_length
        fits = is_short and self._setup.sliding.has_steps and can_fuse(first) and not is_watched(first)
        self._like = first.new_empty(*first.shape[:-1], 0)
        self._stream = stream = FusedStream(self._setup, first) if fits else Stream(self._setup, first)
        return stream

    def separate(self, signal: Tensor, lengths: Tensor | None) -> tuple[Tensor, ...]:
        parts = Stream(self._setup, signal).advance(pad(signal, (0, self.latency)))
        return tuple(part[..., self.latency :] for part in parts)

    def masks(self, waveform: Tensor, lengths: Tensor | list[int] | None = None) -> Separation:
        """The two masks, (..., freq, frames), on a centred STFT and with no inverse transform."""
        signal, _, ends = self.prepare(waveform, lengths)
        harmonic = self.harmonic_mask(energy(self.stft.forward(signal)))
        return Separation(*(drop_padding(mask, self.stft.frames(ends)) for mask in (harmonic, 1 - harmonic)))

    def harmonic_mask(self, energies: Tensor) -> Tensor:
        """The mask that a stream of these (..., freq, frames) energies, with silence either side, would get."""
        sliding = self._setup.sliding
        masks = sliding(sliding.silence(energies[..., 0]), pad(energies.mT, (0, 0, 0, self.lookahead)))[0]
        return masks.mT[..., self.lookahead :]


def streaming_hpss(spectrogram: Tensor, *, mask: bool = False, **options: Any) -> Separation:
    """The functional form of `StreamingHPSS`: each frame is split knowing only a few later ones.

    Args:
        spectrogram: Complex values or magnitudes, (..., freq, frames).
        mask: Return the two masks, from 0 to 1, in place of the parts.
        **options: Those of `StreamingHPSS`, less the sample rate and the STFT's.

    Returns:
        `Separation(harmonic, percussive)`, each of the spectrogram's shape.

    Examples:
        >>> import torch, torch_hpss
        >>> spectrogram = torch.randn(1025, 50, dtype=torch.complex64)
        >>> torch_hpss.functional.streaming_hpss(spectrogram, lookahead=2).harmonic.shape
        torch.Size([1025, 50])
    """
    checks.refuse_unused(
        {name: options.get(name) for name in ("sample_rate", "n_fft", "hop_length")}, "on a spectrogram"
    )
    harmonic = StreamingHPSS(sample_rate=44100, **options).harmonic_mask(energy(level_spectrogram(spectrogram)[0]))
    return apply_masks(spectrogram, harmonic, None, mask)
