"""A training loss in decibels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .checks import HPSSError, check_tensor, item_lengths, number
from .levels import drop_padding, peak_scale, widen


def sdr_loss(
    estimate: Tensor | Sequence[Tensor],
    target: Tensor | Sequence[Tensor],
    *,
    lengths: Tensor | list[int] | None = None,
    max_db: float = 40.0,
) -> Tensor:
    """Minus the mean signal-to-distortion ratio over (..., time) items, in dB. Tuples of parts are averaged.

    The ratio levels off at about `max_db` either way, so neither a perfect estimate nor a silent target gives an
    infinite loss or takes over a batch.

    >>> target = torch.ones(100)
    >>> round(sdr_loss(0.9 * target, target).item())
    -20
    """
    estimates, targets = ([x] if isinstance(x, Tensor) else list(x) for x in (estimate, target))
    for x in (*estimates, *targets):
        check_tensor("estimate and target", x, ("time",))
    if len(estimates) != len(targets) or len({x.shape for x in (*estimates, *targets)}) != 1:
        shapes = [[tuple(x.shape) for x in group] for group in (estimates, targets)]
        raise HPSSError(f"estimate and target must have one shape, got {shapes[0]} and {shapes[1]}")
    both = widen(torch.stack([torch.stack(estimates), torch.stack(targets)]))
    both = drop_padding(both, item_lengths(lengths, targets[0]))
    guess, truth = both / peak_scale(both.detach().abs().amax((0, 1)), 1)
    signal, error = truth.square().sum(-1), (guess - truth).square().sum(-1)
    floor = 10 ** (-number("max_db", max_db, high=100.0) / 10) * signal.sum(0) + 1e-8
    losses = 10 * torch.log10((error + floor) / (signal + floor))
    return losses.sum() / max(1, losses.numel())
