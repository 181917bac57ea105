"""A training loss in decibels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .checks import HPSSError, check_tensor, item_lengths, number
from .levels import drop_padding, peak_scale, widen


def paired_parts(estimate: Tensor | Sequence[Tensor], target: Tensor | Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Both checked, and stacked as (part, ..., time)."""
    estimates, targets = ([x] if isinstance(x, Tensor) else list(x) for x in (estimate, target))
    for x in (*estimates, *targets):
        check_tensor("estimate and target", x, ("time",))
    if len(estimates) != len(targets) or len({x.shape for x in (*estimates, *targets)}) != 1:
        shapes = [[tuple(x.shape) for x in group] for group in (estimates, targets)]
        raise HPSSError(f"estimate and target must have one shape, got {shapes[0]} and {shapes[1]}")
    return torch.stack(estimates), torch.stack(targets)


def sdr_loss(
    estimate: Tensor | Sequence[Tensor],
    target: Tensor | Sequence[Tensor],
    *,
    lengths: Tensor | list[int] | None = None,
    max_db: float = 40.0,
) -> Tensor:
    """A loss to train with: minus the mean signal-to-distortion ratio, in dB.

    Args:
        estimate: A (..., time) waveform, or a tuple of them such as a layer returns.
        target: The truth, in the same order and shape.
        lengths: Where each item of a padded batch ends, in samples.
        max_db: The ratio levels off at about this, either way. So neither a perfect estimate nor a silent target gives
            an infinite loss or takes over a batch.

    Returns:
        One number, the mean over items and parts, as a tensor of shape ().

    Examples:
        >>> import torch, torch_hpss
        >>> target = torch.ones(100)
        >>> round(torch_hpss.functional.sdr_loss(0.9 * target, target).item())
        -20
    """
    estimates, targets = paired_parts(estimate, target)
    both = drop_padding(widen(torch.stack([estimates, targets])), item_lengths(lengths, targets[0]))
    guess, truth = both / peak_scale(both.detach().abs().amax((0, 1)), 1)
    signal, error = truth.square().sum(-1), (guess - truth).square().sum(-1)
    floor = 10 ** (-number("max_db", max_db, high=100.0) / 10) * signal.sum(0) + 1e-8
    losses = 10 * torch.log10((error + floor) / (signal + floor))
    return losses.sum() / max(1, losses.numel())
