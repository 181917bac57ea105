"""What one step of a stream leaves for the next."""

from collections.abc import Mapping

import torch
from torch import Tensor


class Memory:
    """Named delay lines along axis 1. A line that `before` lacks holds zeros, as at the start of a stream.

    `before` is never changed, so a step that fails leaves its stream as it was.
    """

    def __init__(self, before: Mapping[str, Tensor] | None = None) -> None:
        self.before, self.after = before or {}, dict[str, Tensor]()

    def with_past(self, name: str, new: Tensor, size: int) -> Tensor:
        """`new`, (item, count, ...), after the `size` values that came before it."""
        if size == 0:
            return new
        past = self.before.get(name)
        joined = torch.cat([new.new_zeros(new.shape[0], size, *new.shape[2:]) if past is None else past, new], 1)
        self.after[name] = joined[:, -size:]
        return joined

    def delayed(self, name: str, new: Tensor, *delays: int) -> list[Tensor]:
        """`new` as it was each of `delays` ago."""
        size, count = max(delays), new.shape[1]
        if new.is_complex():  # ONNX cannot carry complex values from step to step
            joined = torch.view_as_complex(self.with_past(name, torch.view_as_real(new), size))
        else:
            joined = self.with_past(name, new, size)
        return [joined.narrow(1, size - delay, count) for delay in delays]

    def windows(self, name: str, new: Tensor, size: int) -> Tensor:
        """Along a new last axis, the `size` - 1 values before each, and then the value itself."""
        return self.with_past(name, new, size - 1).unfold(1, size, 1)
