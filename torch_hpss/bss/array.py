"""Linear demixing for a microphone pair, built around the harmonic/percussive model.

A demixing matrix can only undo reverberation that fits in its window, but drums only look like drums in a short
one. So the matrices live on a long window, and the source model that guides them on one a quarter as long.
"""

from typing import Any

import torch
from torch import Tensor

from ..ops import checks
from ..ops.checks import Pair
from ..ops.levels import drop_padding, energy
from ..ops.masks import steady_share
from ..ops.matrices import from_planes, joint_diagonaliser
from ..ops.stft import STFT
from .masks import source_variances
from .recording import Demixing, Recording, check_spectrogram
from .spatial import Callback, SpatialSeparator, on_spectrogram

_FITS = 2


class ArrayHPSS(SpatialSeparator):
    """Our best for a microphone pair. Its results may improve between releases.

    Two least-squares fits to median HPSS give a start whose sources are in the same order in every bin. Each of
    `n_iter` updates then solves exactly for the matrices that suit the sources' variances.

    Args:
        n_iter: Exact updates.
        kernel_size: The guiding medians, (frames, bins) of the short window.
        n_fft: The long window. The default is 512 ms at 16 kHz. The hop is a quarter of it.
        callback: Called with the index and the `Demixing` so far after each update.

    Returns:
        When called on a (..., channel, time) recording, `Separation(harmonic, percussive)`, each of that shape. It is
        what every microphone would have heard of that part alone.

    Examples:
        >>> import torch, torch_hpss
        >>> harmonic, percussive = torch_hpss.ArrayHPSS()(torch.randn(2, 16000))
        >>> harmonic.shape
        torch.Size([2, 16000])
    """

    pair_only = True

    def __init__(
        self, *, n_iter: int = 3, kernel_size: Pair[int] = 15, n_fft: int = 8192, callback: Callback | None = None
    ) -> None:
        super().__init__(STFT(checks.whole("n_fft", n_fft, 16, checks.MAX_N_FFT)), callback)
        self.short = STFT(n_fft // 4)
        self.n_iter = checks.whole("n_iter", n_iter, 1, checks.MAX_ITERATIONS)
        self.kernel_size = checks.whole_pair("kernel_size", kernel_size)

    def estimate(self, spectrogram: Tensor, frames: Tensor | None) -> Demixing:
        recording = Recording(spectrogram, frames)
        length = max(1, (spectrogram.shape[-1] - 1) * self.stft.hop_length)
        ends = None if frames is None else (frames[..., 0] - 1) * self.stft.hop_length
        short_frames = self.short.frames(ends)

        def shorten(long: Tensor) -> Tensor:
            signal = self.stft.inverse(self.stft.real_ends(long), length, frames)
            return self.short.forward(drop_padding(signal, ends), short_frames)

        mixture = spectrogram[..., :1, :, :]
        short_mixture, total = shorten(mixture), energy(spectrogram).mean(-3, keepdim=True)

        def guide(harmonic: Tensor | None) -> Tensor:
            """Both parts of the first microphone by a short-window mask, given the harmonic output so far."""
            steady = short_mixture if harmonic is None else shorten(harmonic)
            broad = short_mixture if harmonic is None else short_mixture - steady
            mask = steady_share(energy(steady), energy(broad), self.kernel_size, short_frames)
            signal = drop_padding(self.short.inverse(short_mixture * mask, length, short_frames), ends)
            part = self.stft.forward(signal, frames)[..., : mixture.shape[-1]]
            return torch.cat([part, mixture - part], -3)

        targets = guide(None)
        for _ in range(_FITS):
            outputs = from_planes(recording.demix(recording.fit(targets))).transpose(-3, -2)
            targets = guide(outputs[..., :1, :, :])
        for index in range(self.n_iter):
            levels = ((energy(outputs) + 1e-12).sqrt() * (energy(targets) + 1e-12).sqrt()).chunk(2, -3)
            weights = source_variances(levels[0], levels[1], total, frames).reciprocal()
            matrices = joint_diagonaliser(*(recording.covariance(weight) for weight in weights.unbind(-3)))
            last = index == self.n_iter - 1
            if last or self.callback is not None:
                result = recording.finish(matrices, recording.reassign(matrices, targets[..., 0, :, :]))
            if self.callback is not None:
                self.callback(index, result)
            if not last:
                outputs = recording.outputs(matrices)
                targets = guide(outputs[..., :1, :, :])
        return result


def array_hpss(spectrogram: Tensor, *, demixing: bool = False, **options: Any) -> Any:
    """The functional form of `ArrayHPSS`.

    Args:
        spectrogram: Complex, (..., 2, freq, frames). The method moves between window lengths, so it must come from a
            Hann window with a hop of a quarter of it.
        demixing: Return the `Demixing` in place of the parts.
        **options: Those of `ArrayHPSS`, less `n_fft`.

    Returns:
        `Separation(harmonic, percussive)`, each of the spectrogram's shape. It is what every microphone would have
        heard of that part alone.

    Examples:
        >>> import torch, torch_hpss
        >>> spectrogram = torch.randn(2, 4097, 12, dtype=torch.complex64)
        >>> torch_hpss.functional.array_hpss(spectrogram).harmonic.shape
        torch.Size([2, 4097, 12])
    """
    check_spectrogram(spectrogram)
    n_fft = 2 * (spectrogram.shape[-2] - 1)
    return on_spectrogram(lambda **given: ArrayHPSS(n_fft=n_fft, **given), spectrogram, demixing, options)
