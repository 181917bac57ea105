"""The evaluation's score, for tensors."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..evaluation.sdr import Windows
from ..ops import checks
from ..ops.levels import drop_padding, peak_scale, widen
from ..ops.losses import paired_parts
from ..ops.precision import float64_device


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
