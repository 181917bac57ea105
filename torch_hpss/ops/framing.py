"""Between a signal and its windowed frames. Frame i is centred on sample i * hop."""

from functools import reduce
from operator import add

from torch import Tensor
from torch.nn.functional import pad

from ..kernels.formulas import can_fuse, fused
from .neighbours import shifted

_MAX_FUSED_OVERLAP = 32


def cut_frames(signal: Tensor, window: Tensor, hop: int, count: int) -> Tensor:
    """(..., time) to (..., count, n), with zeros beyond the signal's ends."""
    size = window.shape[0]
    after = (count - 1) * hop + size - size // 2 - signal.shape[-1]
    return pad(signal, (size // 2, after)).unfold(-1, size, hop) * window


def join_frames(frames: Tensor, window: Tensor, hop: int, length: int) -> Tensor:
    """(..., count, n) to (..., length), by windowing and adding. It is the transpose of `cut_frames`."""
    count, size = frames.shape[-2:]
    if (
        can_fuse(frames, window)
        and size % (2 * hop) == 0
        and size <= _MAX_FUSED_OVERLAP * hop
        and length <= count * hop
    ):
        return _sum_of_hops(*frames.split(hop, -1), *window.split(hop)).flatten(-2)[..., :length]
    total = overlap_add(frames, window, hop)[..., size // 2 : size // 2 + length]
    return total if total.shape[-1] == length else pad(total, (0, length - total.shape[-1]))


def overlap_add(frames: Tensor, window: Tensor, hop: int) -> Tensor:
    """Window (..., count, n) and sum at steps of `hop`, from the first frame's start. It rounds up to whole hops."""
    count, size = frames.shape[-2:]
    overlap = -(-size // hop)
    if size % hop:
        frames, window = pad(frames, (0, -size % hop)), pad(window, (0, -size % hop))
    total = frames.new_zeros(*frames.shape[:-2], count + overlap - 1, hop)
    for shift, (piece, weight) in enumerate(zip(frames.split(hop, -1), window.split(hop))):
        total[..., shift : shift + count, :].addcmul_(piece, weight)
    return total.flatten(-2)


@fused
def _sum_of_hops(*hops: Tensor) -> Tensor:
    """(..., count, hop) from each hop of the frames, and then each hop of the window."""
    overlap = len(hops) // 2
    return reduce(add, (shifted(hops[i], -2, overlap // 2 - i) * hops[overlap + i] for i in range(overlap)))
