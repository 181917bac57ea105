"""Signal-to-distortion ratios in torch. Sources are stacked as (source, channel, time) unless said otherwise."""

import math

import torch
from torch import Tensor


def _windows(x: Tensor, window: int) -> Tensor:
    """(source, channel, windows, window). As in museval a last part-window is dropped, unless it is the only one."""
    size = min(window, x.shape[-1])
    return x.unfold(-1, size, size)


def silent_windows(sources: Tensor, window: int, *, by_sum: bool = True) -> Tensor:
    """(source, windows). museval calls a window silent when its channels sum to zero throughout."""
    framed = _windows(sources, window)
    if by_sum and framed.shape[1] > 1:
        framed = framed.sum(1, keepdim=True)
    return (framed.amax((1, 3)) == 0) & (framed.amin((1, 3)) == 0)


def windowed_sdr(references: Tensor, estimates: Tensor, window: int, *, by_sum: bool = True) -> Tensor:
    """museval's v4 SDR in dB, (source, windows): NaN where any reference or estimate is silent."""

    def energies(x: Tensor) -> Tensor:
        return torch.linalg.vector_norm(_windows(x, window), dim=-1).double().square().sum(1)

    silent = silent_windows(references, window, by_sum=by_sum) | silent_windows(estimates, window, by_sum=by_sum)
    return torch.where(
        silent.any(0), math.nan, 10 * torch.log10(energies(references) / energies(estimates - references))
    )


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


def energy_shares(stems: Tensor, parts: Tensor) -> Tensor:
    """(stem, part): how each stem divides among the parts, by its correlation with them, as Miyamoto measures it."""
    overlap = stems.flatten(1).double() @ parts.flatten(1).double().T
    return overlap / overlap.sum(1, keepdim=True)
