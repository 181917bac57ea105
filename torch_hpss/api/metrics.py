"""The evaluation's scores, for tensors."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..evaluation.bss_eval import Correlations, Ratios
from ..evaluation.sdr import Windows
from ..host.torch_state import has_values
from ..ops import checks
from ..ops.checks import HPSSError
from ..ops.levels import drop_padding, full_precision, mean_over_time, peak_scale, widen
from ..ops.losses import paired_parts
from ..ops.precision import float64_device

_MOST_ROWS = 64
_UNKNOWNS_AT_ONCE = 2**8
"""The solver keeps 4 MB for each pair of channels of each item, so a GPU takes about a gigabyte's worth."""


def museval_sdr(
    estimate: Tensor | Sequence[Tensor],
    target: Tensor | Sequence[Tensor],
    *,
    sample_rate: int,
    lengths: Tensor | list[int] | None = None,
) -> Tensor:
    """The signal-to-distortion ratio in dB, as museval and `torch-hpss evaluate` give it for one song.

    It is the median over 1 s windows, with a song's channels taken together. A window in which any part or any
    estimate is silent does not count. No gradient flows; `functional.sdr_loss` is the one to train with.

    Args:
        estimate: One part, or a tuple of them such as a layer returns. Each is (..., channel, time), or (time,).
            A batch of mono items needs its channel axis: (batch, 1, time).
        target: The true parts, in the same order and shape.
        sample_rate: Sets the length of a window.
        lengths: Where each item of a padded batch ends, in samples.

    Returns:
        (part, ...) for tuples, and (...) for one part. It is NaN for an item with no window that counts, so
        summarise with `nanmedian` or `nanmean`.

    Examples:
        >>> import torch, torch_hpss
        >>> truth = torch.randn(3, 2, 16000), torch.randn(3, 2, 16000)
        >>> torch_hpss.museval_sdr((0.9 * truth[0], 0.99 * truth[1]), truth, sample_rate=8000).round()
        tensor([[20., 20., 20.],
                [40., 40., 40.]])
    """
    estimates, targets = paired_parts(estimate, target)
    checks.doubt_channels(targets[0], "and gets one score; a batch of mono items is (batch, 1, time)")
    window, both = checks.rate(sample_rate), widen(torch.stack([estimates, targets]).detach())
    both = both if targets.ndim > 2 else both.unsqueeze(-2)
    both = both.to(float64_device(both.device))
    ends = checks.item_lengths(lengths, both[0, 0], 2)
    both = drop_padding(both, ends)
    both = both / peak_scale(both.abs().amax((0, 1)), 2)
    by_window = Windows.of(both[1], both[0], window).sdr()
    counts = by_window.isfinite()
    if ends is not None:  # a last part-window is dropped, unless it is the only one
        counts &= torch.arange(by_window.shape[-1], device=ends.device) < (ends[..., 0] // window).clamp_min(1)
    scores = torch.where(counts, by_window, torch.nan).nanquantile(0.5, -1).to(both.dtype).to(targets.device)
    return scores[0] if isinstance(estimate, Tensor) else scores


def si_sdr(
    estimates: Tensor, references: Tensor, *, zero_mean: bool = False, lengths: Tensor | list[int] | None = None
) -> Tensor:
    """The scale-invariant signal-to-distortion ratio in dB, as torchmetrics gives it. Gradients flow.

    As there, the dtype's epsilon is added to each energy. So silence gives a finite value, which means nothing.

    Args:
        estimates: (..., time). Each channel gets its own score.
        references: The true signals, of the same shape.
        zero_mean: Take each signal's mean out first.
        lengths: Where each item of a padded batch ends, in samples.

    Returns:
        (...), in float32 for half-precision input.

    Examples:
        >>> import torch, torch_hpss
        >>> truth = torch.randn(3, 16000)
        >>> torch_hpss.si_sdr(0.5 * (truth + 0.1 * torch.randn(3, 16000)), truth).round()
        tensor([20., 20., 20.])
    """
    for name, x in (("estimates", estimates), ("references", references)):
        checks.check_tensor(name, x, ("time",))
    _check_alike(references, estimates)
    ends = checks.item_lengths(lengths, references)
    found, true = drop_padding(widen(torch.stack([estimates, references])), ends)
    if zero_mean:
        counts = None if ends is None else ends.clamp_min(1)
        found, true = (drop_padding(x - mean_over_time(x, counts), ends) for x in (found, true))
    tiny = torch.finfo(true.dtype).eps
    target = true * ((found * true).sum(-1, True) + tiny) / (true.square().sum(-1, True) + tiny)
    return 10 * torch.log10((target.square().sum(-1) + tiny) / ((target - found).square().sum(-1) + tiny))


class Measures(NamedTuple):
    """The four ratios of BSS Eval, in dB."""

    sdr: Tensor
    """Of the source to all distortion."""
    isr: Tensor
    """Of the source's image to its spatial and spectral distortion."""
    sir: Tensor
    """Of the source to the interference from the others."""
    sar: Tensor
    """Of the sources to the artefacts."""


@torch.no_grad()
def bss_eval(references: Tensor, estimates: Tensor, *, sample_rate: int) -> Measures:
    """BSS Eval v4, as `museval.evaluate` gives it, on the input's device. It works in float64. No gradient flows.

    Args:
        references: The true sources, (..., source, channel, time). Mono sources need their channel axis. With n
            channels in all sources together, it takes about 2 n² MB, and refuses what would not fit the memory.
        estimates: In the same order and shape.
        sample_rate: Sets the windows, of 1 s each. A last part-window is dropped, unless it is the only one.

    Returns:
        `(sdr, isr, sir, sar)` in dB, each (..., source, window). As in museval, all are NaN in a window where any
        reference or estimate of that item is silent, so leave out a stem that is silent throughout. A song's usual
        figure is the median over its other windows: `sdr.nanquantile(0.5, -1)`.

    Examples:
        >>> import torch, torch_hpss
        >>> sources = torch.randn(4, 2, 24000)
        >>> leaky = sources + 0.1 * sources.roll(1, 0)
        >>> sdr, isr, sir, sar = torch_hpss.bss_eval(sources, leaky, sample_rate=8000)
        >>> sir.shape, sir.mean().round()
        (torch.Size([4, 3]), tensor(20.))
    """
    _check_sources(references, estimates)
    *batch, sources, channels, length = references.shape
    window, device = min(checks.rate(sample_rate), length), float64_device(references.device)
    dtype = torch.promote_types(widen(references[..., :0]).dtype, estimates.dtype)
    results = [torch.empty(4, 0, sources, length // window, dtype=dtype, device=device)]
    at_once = 1 if device.type == "cpu" else max(1, _UNKNOWNS_AT_ONCE // (sources * channels) ** 2)
    items = (x.reshape(-1, sources, channels, length).split(at_once) for x in (references, estimates))
    with full_precision(references):
        for true, estimated in zip(*items) if references.numel() else ():
            results.append(_measures(true.to(device, dtype), estimated.to(device, dtype), window).to(dtype))
    return Measures(*torch.cat(results, 1).view(4, *batch, sources, length // window).to(references.device))


def _measures(references: Tensor, estimates: Tensor, window: int) -> Tensor:
    """(4, item, source, windows), for (item, source, channel, time)."""
    scale = peak_scale(references, 3)
    references, estimates = references / scale, estimates / scale
    sdr = Windows.of(references.transpose(0, 1), estimates.transpose(0, 1), window).sdr().transpose(0, 1)
    correlations = Correlations()
    correlations.add(references, estimates)
    ratios = Ratios(correlations.filters(), window)(references, estimates)
    return torch.cat([sdr[None], torch.where(sdr.isnan(), torch.nan, ratios)])


def _check_sources(references: Tensor, estimates: Tensor) -> None:
    for name, x in (("references", references), ("estimates", estimates)):
        checks.check_tensor(name, x, ("source", "channel", "time"))
        if x.numel() and x.is_cpu and has_values(x) and not torch.stack(x.aminmax()).isfinite().all():
            raise HPSSError(f"{name} holds NaN or infinite samples")
    _check_alike(references, estimates)
    if not 0 < references.shape[-3] * references.shape[-2] <= _MOST_ROWS:
        raise HPSSError(
            f"references of shape {tuple(references.shape)} must be (..., source, channel, time), with 1 to "
            f"{_MOST_ROWS} channels in all sources together; museval's (source, time, channel) needs `.mT`"
        )


def _check_alike(references: Tensor, estimates: Tensor) -> None:
    if references.shape != estimates.shape or references.device != estimates.device:
        found = " and ".join(f"{tuple(x.shape)} on {x.device}" for x in (references, estimates))
        raise HPSSError(f"references and estimates must have one shape and device, got {found}")
