"""What features are computed from: a padded batch of waveforms, or of frames."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..ops import checks
from ..ops.checks import HPSSError
from ..ops.levels import drop_padding, narrow, widen

T = TypeVar("T")
Lengths = Tensor | list[int] | None


class Frames(NamedTuple):
    """(..., band, frames) in at least float32. Padding holds finite values that mean nothing."""

    values: Tensor
    counts: Tensor | None
    """Each row's frames, to broadcast against the values."""
    dtype: torch.dtype
    """The type that the user gave, and gets back."""

    @classmethod
    def given(cls, name: str, x: Any, lengths: Lengths, axes: tuple[str, ...] = ("band", "frames")) -> "Frames":
        """An envelope, with frames as its only axis, becomes one band."""
        if isinstance(x, Tensor) and x.is_complex():
            raise HPSSError(f"{name} must be real, got {x.dtype}; give its magnitudes or their squares")
        checks.check_tensor(name, x, axes)
        values = widen(x if len(axes) == 2 else x.unsqueeze(-2))
        counts = checks.item_lengths(lengths, values, 2)
        return cls(drop_padding(values, counts), counts, x.dtype)

    def holding(self, values: Tensor) -> "Frames":
        return Frames(values, self.counts, self.dtype)

    def result(self) -> Tensor:
        values = drop_padding(self.values, self.counts)
        return values if values.is_complex() else narrow(values, self.dtype)


class Clips:
    """Waveforms in at least float32, with zeros for padding. It keeps their transforms, so that features share them."""

    def __init__(self, y: Any, lengths: Lengths, *, on_one_grid: bool = False) -> None:
        """With `on_one_grid`, an odd window gives as many frames as an even one, where librosa may give one fewer."""
        checks.check_tensor("y", y, ("time",))
        checks.check_axis_order("y", y, doubted=checks.MAX_CHANNELS, refused=1000)
        self.ends, self.dtype, self.on_one_grid = checks.item_lengths(lengths, y), y.dtype, on_one_grid
        self.samples = drop_padding(widen(y), self.ends)
        self._made: dict[Hashable, Any] = {}

    def once(self, make: Callable[..., T], *settings: Any) -> T:
        """`make(self, *settings)`, the first time that it is asked for."""
        if torch.compiler.is_compiling():  # a compiler finds repeated work itself
            return make(self, *settings)
        if (key := (make, *settings)) not in self._made:
            self._made[key] = make(self, *settings)
        return self._made[key]

    def frames(self, values: Tensor, count: Callable[[Any], Any]) -> Frames:
        """`count` gives the number of frames for a length."""
        counts = None if self.ends is None else (count(self.ends).clamp_min(0) * (self.ends > 0)).unsqueeze(-1)
        return Frames(values, counts, self.dtype)


def clips_of(y: Any, lengths: Lengths, instead: str = "") -> Clips:
    """`FrontEnd` passes its own `Clips` as `y`. `instead` names the argument that could have taken its place."""
    if y is None:
        raise HPSSError(f"give y or {instead}" if instead else "y must be a torch.Tensor, got None")
    return y if isinstance(y, Clips) else Clips(y, lengths)
