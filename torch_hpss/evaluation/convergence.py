"""How fast each range lowers the range-1 objective: figure 2 of Tachibana and others."""

import time

from torch import Tensor

from ..hpss.long_range import long_range_hpss, long_range_objective
from ..ops.layer import Separation
from ..ops.stft import STFT


def objective_curve(waveform: Tensor, reach: int, *, n_iter: int, n_fft: int, w: float, mu: float) -> list[list[float]]:
    """[seconds of computing, J at range 1] after each update of a (time,) signal. Taking J is not timed."""
    magnitude, curve = STFT(n_fft).forward(waveform).abs(), [[0.0, 0.0]]
    target = magnitude.sqrt().double()
    resumed = time.perf_counter()

    def record(_: int, parts: Separation) -> None:
        nonlocal resumed
        spent = curve[-1][0] + time.perf_counter() - resumed
        value = long_range_objective(target, *(part.double() for part in parts), ranges=1, w=w, mu=mu)
        curve.append([spent, float(value)])
        resumed = time.perf_counter()

    long_range_hpss(magnitude, n_iter=n_iter, ranges=reach, gamma=0.5, w=w, mu=mu, callback=record)
    return curve[1:]
