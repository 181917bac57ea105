"""Linear demixing for 2 to 8 microphones, built around the harmonic/percussive model.

A demixing matrix can only undo reverberation that fits in its window, but drums only look like drums in a short
one. So the matrices live on a long window, and the separator that guides them on a short one.
"""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from ...networks.frozen import FrozenNetwork
from ...networks.shipped import shipped_module
from ...ops import checks
from ...ops.checks import Pair
from ...ops.layer import Separator
from ...ops.stft import STFT
from ...ops.unroll import recomputed
from ..checks import check_spectrogram
from ..demixing import Demixing
from ..guides import MedianGuide, NetworkGuide, guiding_layer
from ..labelling import held_by
from ..recording import Recording
from ..spatial import Callback, SpatialSeparator, on_spectrogram
from . import label_features, label_network, more_microphones
from .updates import Solver, Update, median_updates, network_updates

WINDOW_SECONDS = 0.512
N_ITER = {"neural": 4, "median": 8}


class ArrayHPSS(SpatialSeparator):
    """Our best for 2 to 8 microphones in a room. Its results may improve between releases.

    A one-channel separator, the guide, gives a start whose sources are in the same order in every bin. Each of `n_iter`
    updates then solves exactly for the matrices that suit the sources' variances. With more than two microphones, that
    is done for the first with each other one, and the results are refined into one filter on all of them.

    Args:
        guide: "neural", the shipped networks; "median", which needs no weights; or a single-channel layer, such as a
            wrapped model, in place of `neural`. The default is "neural", unless `kernel_size` is given.
        n_iter: Exact updates: 4 by default, or 8 with the median guide.
        kernel_size: The median guide's (frames, bins), on a window a quarter as long. The default is 15.
        n_fft: The window. The default is 512 ms at 16 kHz. The hop is a quarter of it.
        sample_rate: Of the audio, for the networks. If it is not given, `n_fft` is taken to span 512 ms, with a
            warning.
        callback: Called with the index and the `Demixing` so far after each update.
        exact_gradient: Do not damp the gradient in nearly empty bands.

    Returns:
        When called on a (..., channel, time) recording, `Separation(harmonic, percussive)`, each of that shape. It is
        what every microphone would have heard of that part alone.

    Examples:
        >>> import torch, torch_hpss
        >>> harmonic, percussive = torch_hpss.ArrayHPSS(sample_rate=16000)(torch.randn(2, 16000))
        >>> harmonic.shape
        torch.Size([2, 16000])
    """

    sample_rate: int
    most_channels = more_microphones.MOST_MICROPHONES
    guide = "median"  # for a layer that the first release pickled, which had no other

    def __init__(
        self,
        *,
        guide: str | Separator | None = None,
        n_iter: int | None = None,
        kernel_size: Pair[int] | None = None,
        n_fft: int = 8192,
        sample_rate: int | None = None,
        callback: Callback | None = None,
        exact_gradient: bool = False,
    ) -> None:
        super().__init__(STFT(checks.check_int("n_fft", n_fft, 16, checks.MAX_N_FFT)), callback, exact_gradient)
        implied = "neural" if kernel_size is None else "median"
        own_guide = None if isinstance(guide, str) else guide
        name = guide if isinstance(guide, str) else implied if guide is None else "neural"
        self.guide = checks.one_of("guide", name, N_ITER)
        self.n_iter = checks.check_int(
            "n_iter", N_ITER[self.guide] if n_iter is None else n_iter, 1, checks.MAX_ITERATIONS
        )
        rate = round(n_fft / WINDOW_SECONDS)
        self.sample_rate = rate if sample_rate is None else checks.rate(sample_rate)
        if self.guide == "median":
            self.short = STFT(n_fft // 4)
            self.kernel_size = checks.check_int_pair("kernel_size", 15 if kernel_size is None else kernel_size)
        else:
            checks.refuse_unused({"kernel_size": kernel_size}, "with the neural guide")
            self.separator = guiding_layer(own_guide, checks.rate_or_assumed(sample_rate, rate, "ArrayHPSS"))
            self.labeller = FrozenNetwork(shipped_module, label_network.LabelNetwork, "array", label_network.VERSION)

    def estimate(self, spectrogram: Tensor, frames: Tensor | None) -> Demixing:
        estimates = self._of_a_pair if spectrogram.shape[-3] == 2 else self._of_more
        for index, result in estimates(spectrogram, frames):
            if self.callback is not None:
                self.callback(index, result)
        return result

    def _of_more(self, spectrogram: Tensor, frames: Tensor | None) -> Iterator[tuple[int, Demixing]]:
        recording, pairs = Recording(spectrogram, frames), more_microphones.in_pairs(spectrogram)
        of_each = None if frames is None else frames.unsqueeze(-4).expand(*pairs.shape[:-3], 1, 1, 1)
        for index, found in self._of_a_pair(pairs, of_each):
            rows = more_microphones.starting_rows(recording, found)
            if index == self.n_iter - 1:
                rows = more_microphones.refined(recording, self.stft, rows)
            yield index, more_microphones.demixing_of(recording, rows)

    def _of_a_pair(self, spectrogram: Tensor, frames: Tensor | None) -> Iterator[tuple[int, Demixing]]:
        """The result of the last update; and for a callback, those of the others before it."""
        recording = Recording(spectrogram, frames)
        solver = Solver(recording)
        if self.guide == "median":
            guide = MedianGuide(recording, self.stft, self.short, self.kernel_size)
            updates = median_updates(guide, solver, self.n_iter)
        else:
            updates = network_updates(NetworkGuide(recording, self.stft, self.separator), solver, self.n_iter)
        for index, update in enumerate(updates):
            if index == self.n_iter - 1 or self.callback is not None:
                shares = recomputed(recording.is_large, self._shares, solver, update)
                yield index, recording.finish(update.matrices, shares)

    def _shares(self, solver: Solver, update: Update) -> Tensor:
        """Each output's share in the harmonic part, (..., freq, source)."""
        outputs = solver.outputs(update.matrices)
        if self.guide == "median":
            return held_by(update.guesses[-1], outputs)
        hertz_a_bin = self.sample_rate / self.stft.n_fft
        features = label_features.describe(solver.recording, update.matrices, outputs, update.guesses, hertz_a_bin)
        return self.labeller.on_device_of(features)(features)


def array_hpss(spectrogram: Tensor, *, demixing: bool = False, **options: Any) -> Any:
    """The functional form of `ArrayHPSS`.

    Args:
        spectrogram: Complex, (..., channel, freq, frames). The method moves between window lengths, so it must come
            from a Hann window with a hop of a quarter of it.
        demixing: Return the `Demixing` in place of the parts.
        **options: Those of `ArrayHPSS`, less `n_fft`.

    Returns:
        `Separation(harmonic, percussive)`, each of the spectrogram's shape. It is what every microphone would have
        heard of that part alone.

    Examples:
        >>> import torch, torch_hpss
        >>> spectrogram = torch.randn(2, 4097, 12, dtype=torch.complex64)
        >>> torch_hpss.functional.array_hpss(spectrogram, sample_rate=16000).harmonic.shape
        torch.Size([2, 4097, 12])
    """
    check_spectrogram(spectrogram)
    n_fft = 2 * (spectrogram.shape[-2] - 1)
    return on_spectrogram(lambda **given: ArrayHPSS(n_fft=n_fft, **given), spectrogram, demixing, options)
