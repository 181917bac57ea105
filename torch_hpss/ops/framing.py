"""Between a signal and its windowed frames. Frame i is centred on sample i * hop."""

from functools import reduce
from operator import add

from torch import Tensor
from torch.nn.functional import pad

from ..kernels import fast_form, fused, plain_form
from .neighbours import shifted

_MAX_FUSED_OVERLAP = 16


def cut_frames(signal: Tensor, window: Tensor, hop: int, count: int) -> Tensor:
    """(..., time) to (..., count, n), with zeros beyond the signal's ends."""
    size = window.shape[0]
    after = (count - 1) * hop + size - size // 2 - signal.shape[-1]
    return pad(signal, (size // 2, after)).unfold(-1, size, hop) * window


@plain_form
def join_frames(frames: Tensor, window: Tensor, hop: int, length: int) -> Tensor:
    """(..., count, n) to (..., length), by windowing and adding. It is the transpose of `cut_frames`."""
    size = frames.shape[-1]
    total = overlap_add(frames, window, hop)[..., size // 2 : size // 2 + length]
    return total if total.shape[-1] == length else pad(total, (0, length - total.shape[-1]))


def are_whole_hops(size: int, count: int, hop: int, length: int) -> bool:
    """Whether each hop of the signal is the sum of a few whole hops of frames, which a kernel can add."""
    return size % (2 * hop) == 0 and size <= _MAX_FUSED_OVERLAP * hop and length <= count * hop


@fast_form(of=join_frames, when=lambda frames, window, *rest: are_whole_hops(len(window), frames.shape[-2], *rest))
def _join_hops(frames: Tensor, window: Tensor, hop: int, length: int) -> Tensor:
    return _sum_of_hops(*frames.split(hop, -1), *window.split(hop)).flatten(-2)[..., :length]


def restore_from_hops(frames: Tensor, present: Tensor, window: Tensor, hop: int, length: int) -> Tensor:
    """`join_frames` and `under_envelope` in one pass. `present`, (..., count, 1), is 1 for each frame that exists."""
    return _mean_of_hops(present, *frames.split(hop, -1), *window.split(hop)).flatten(-2)[..., :length]


@fused
def under_envelope(total: Tensor, envelope: Tensor) -> Tensor:
    """Joined frames, divided by the sum of their squared windows."""
    return total / envelope.clamp_min(1e-20)


def overlap_add(frames: Tensor, window: Tensor, hop: int) -> Tensor:
    """Window (..., count, n) and sum at steps of `hop`, from the first frame's start. It rounds up to whole hops."""
    count, size = frames.shape[-2:]
    overlap = -(-size // hop)
    if size % hop:
        frames, window = pad(frames, (0, -size % hop)), pad(window, (0, -size % hop))
    if overlap > _MAX_FUSED_OVERLAP:  # in one sum: hop s takes piece j of frame s - j, and those lie evenly in memory
        pieces = pad(frames * window, (0, 0, overlap - 1, overlap)).unflatten(-1, (overlap, hop)).flatten(-3, -2)
        runs = pieces[..., overlap - 1 :, :].unfold(-2, (overlap - 1) ** 2 + 1, overlap)[..., :: overlap - 1]
        return runs[..., : count + overlap - 1, :, :].sum(-1).reshape(*frames.shape[:-2], (count + overlap - 1) * hop)
    total = frames.new_zeros(*frames.shape[:-2], count + overlap - 1, hop)
    for shift, (piece, weight) in enumerate(zip(frames.split(hop, -1), window.split(hop))):
        total[..., shift : shift + count, :].addcmul_(piece, weight)
    return total.reshape(*total.shape[:-2], total.shape[-2] * hop)  # a vectorised Jacobian cannot `flatten`


@fused
def _sum_of_hops(*hops: Tensor) -> Tensor:
    """(..., count, hop) from each hop of the frames, and then each hop of the window."""
    overlap = len(hops) // 2
    return reduce(add, (shifted(hops[i], -2, overlap // 2 - i) * hops[overlap + i] for i in range(overlap)))


@fused
def _mean_of_hops(present: Tensor, *hops: Tensor) -> Tensor:
    window = hops[len(hops) // 2 :]
    return under_envelope(_sum_of_hops(*hops), _sum_of_hops(*[present] * len(window), *(w * w for w in window)))
