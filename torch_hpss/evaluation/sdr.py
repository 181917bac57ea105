"""Signal-to-distortion ratios in torch. Sources are stacked as (source, channel, time) unless said otherwise.

`Windows` also takes batch axes after the first.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor


def _windows(x: Tensor, window: int) -> Tensor:
    """(source, channel, windows, window). As in museval a last part-window is dropped, unless it is the only one."""
    size = min(window, x.shape[-1])
    return x.unfold(-1, size, size)


def silent_windows(sources: Tensor, window: int, *, by_sum: bool = True) -> Tensor:
    """(source, windows). museval calls a window silent when its channels sum to zero throughout."""
    framed = _windows(sources, window)
    if by_sum and framed.shape[-3] > 1:
        framed = framed.sum(-3, keepdim=True)
    return (framed.amax((-3, -1)) == 0) & (framed.amin((-3, -1)) == 0)


class Windows(NamedTuple):
    """All that SDR needs to know of each window. The last axis of each tensor counts windows."""

    signal: Tensor
    error: Tensor
    """The energies of each reference, and of its estimate less it: (source, windows)."""
    silent: Tensor
    cancelling: Tensor
    """Whether every channel is zero, and whether their sum is: (reference or estimate, source, windows)."""

    @classmethod
    def of(cls, references: Tensor, estimates: Tensor, window: int) -> "Windows":
        def energies(x: Tensor) -> Tensor:
            return torch.linalg.vector_norm(_windows(x, window), dim=-1).double().square().sum(-2)

        def zero(by_sum: bool) -> Tensor:
            return torch.stack([silent_windows(x, window, by_sum=by_sum) for x in (references, estimates)])

        cancelling = zero(by_sum=True)
        may_differ = references.shape[-2] > 1 and (not references.is_cpu or cancelling.any())
        silent = zero(by_sum=False) if may_differ else cancelling
        return cls(energies(references), energies(estimates - references), silent, cancelling)

    def then(self, later: "Windows") -> "Windows":
        return Windows(*(torch.cat(pair, -1) for pair in zip(self, later)))

    def of_sources(self, indices: list[int]) -> "Windows":
        return Windows(*(x[..., indices, :] for x in self))

    def sdr(self, *, by_sum: bool = True) -> Tensor:
        """museval's v4 SDR in dB, (source, windows): NaN where any reference or estimate is silent."""
        skipped = (self.cancelling if by_sum else self.silent).flatten(0, 1).any(0)
        return torch.where(skipped, math.nan, 10 * torch.log10(self.signal / self.error))


def windowed_sdr(references: Tensor, estimates: Tensor, window: int) -> Tensor:
    """`Windows.sdr` of whole signals."""
    return Windows.of(references, estimates, window).sdr()


def whole_energies(references: Tensor, estimates: Tensor, windows: Windows, window: int) -> Tensor:
    """(2, source): the energy of each reference and of its error, in the `windows` and in what is left after them."""
    left = slice(windows.signal.shape[-1] * window, None)
    tails = torch.stack([references[..., left], estimates[..., left] - references[..., left]]).double()
    return torch.stack([windows.signal, windows.error]).sum(-1) + tails.square().sum((-2, -1))


def whole_song_sdr(energies: Tensor) -> Tensor:
    """The SDR of the Music Demixing Challenge from `whole_energies`; NaN for silence."""
    signal, error = energies
    return torch.where(signal > 0, 10 * torch.log10((signal + 1e-7) / (error + 1e-7)), math.nan)


def products(references: Tensor, estimates: Tensor) -> Tensor:
    """(3, source), in float64: the energy of each reference, its product with its estimate, and that one's energy."""
    pairs = ((x.double().flatten(), y.double().flatten()) for x, y in zip(references, estimates))
    return torch.stack([torch.stack([x @ x, x @ y, y @ y]) for x, y in pairs], 1)


def scale_invariant_sdr(sums: Tensor) -> Tensor:
    """Le Roux's SI-SDR in dB from `products`; NaN if either signal is silent. Rounding limits it to 120 dB."""
    reference, product, estimate = sums
    explained = product.square() / (reference * estimate)
    return 10 * torch.log10(explained.clamp_min(1e-12) / (1 - explained).clamp_min(1e-12))


def filtered_sdr(references: Tensor, estimates: Tensor, taps: int = 512) -> Tensor:
    """BSS Eval v3's SDR in dB over (..., time): any `taps`-long filtering of the reference counts as signal."""
    size = 1 << (references.shape[-1] + taps).bit_length()
    reference, estimates = torch.fft.rfft(references.double(), size), estimates.double()
    auto = torch.fft.irfft(reference * reference.conj(), size)[..., :taps]
    cross = torch.fft.irfft(reference.conj() * torch.fft.rfft(estimates, size), size)[..., :taps]
    lags = torch.arange(taps, device=auto.device)
    gram = auto[..., (lags[:, None] - lags).abs()] + torch.diag_embed((1e-13 * auto[..., :1] + 1e-300).expand_as(auto))
    signal = (torch.cholesky_solve(cross[..., None], torch.linalg.cholesky_ex(gram).L)[..., 0] * cross).sum(-1)
    return 10 * torch.log10(signal / (estimates.square().sum(-1) - signal).clamp_min(1e-12 * signal))


def stem_overlaps(stems: Tensor, parts: Tensor) -> Tensor:
    """(stem, part) correlations. Over a row's sum they say how a stem divides among the parts, after Miyamoto."""
    return stems.flatten(1).double() @ parts.flatten(1).double().T
