"""The live network as one CPU kernel, for a stream's short blocks. `LiveNetwork.forward` is its tensor form."""

from functools import lru_cache
from typing import Any

from torch import Tensor

from ....kernels import FrameProgram, Rows, checked, fast_form, plain_form
from ....networks.blocks import EPS
from ....networks.frozen import without_modes
from ...neural.features import BANDS, SINGLE_BINS
from ...neural.network import Prediction
from .features import FEATURES
from .memory import Memory
from .network import LOOKAHEADS, LiveNetwork, future_frames

MOST_FRAMES = 16
"""Of all items together. Beyond this, the tensor form's larger matrices are as quick."""
_PROBE_FRAMES = 70
"""More than the longest delay line holds."""


@plain_form
def predict(network: LiveNetwork, features: Tensor, memory: Memory, lookahead: int) -> Prediction:
    """For a network that nothing can change, as a `FrozenNetwork` is."""
    return network(features, memory, lookahead)


def _is_short(_: LiveNetwork, features: Tensor, *__: object) -> bool:
    return features.shape[:2].numel() <= MOST_FRAMES


@fast_form(of=predict, when=_is_short, watched=False, gpu=False)
def _predict_by_kernel(network: LiveNetwork, features: Tensor, memory: Memory, lookahead: int) -> Prediction | None:
    def kernel(features: Tensor, memory: Memory, lookahead: int) -> Prediction:
        outputs, lines = _program_of(network, lookahead).run(features, memory.before)
        memory.after |= lines
        return Prediction(*outputs)

    def probe() -> tuple[Tensor, Memory, int]:
        return features.new_empty(2, _PROBE_FRAMES, *features.shape[2:], device="meta"), Memory(), lookahead

    return checked("live network", kernel, network, (features, memory, lookahead), lookahead, probe=probe)


@lru_cache(maxsize=len(LOOKAHEADS))
def _program_of(network: LiveNetwork, lookahead: int) -> FrameProgram:
    return without_modes(_program, network, lookahead)


def _program(network: Any, lookahead: int) -> FrameProgram:
    program, which = FrameProgram(BANDS, FEATURES), LOOKAHEADS.index(lookahead)
    coarse_bands = network.coarse_places.shape[1]

    def through(name: str, x: Rows) -> Rows:
        for number, block in enumerate(getattr(network, name)):
            with program.temporaries():
                (_full_block if x.height == 1 else _band_block)(program, block, x, f"{name}_{number}")
        return x

    def linear(layer: Any, x: Rows, plus: Rows | None = None) -> Rows:
        return program.linear([(x, layer.weight)], layer.bias, plus)

    entry_bias = network.entry.bias + network.fine_places[which]
    fine = through("fine_down", program.linear([(program.input, network.entry.weight)], entry_bias))
    with program.with_past("fine", fine, future_frames(lookahead)) as heard:
        patches = zip((x.regrouped(coarse_bands) for x in heard), _taps(network.to_coarse))
        coarse = program.linear(list(patches), network.to_coarse.bias + network.coarse_places[which])
        fine = program.linear(list(zip(heard, _taps(network.from_future))), network.from_future.bias, heard[0])
    coarse = through("coarse_down", coarse)
    full = through("full", linear(network.to_full, program.normalised(coarse, EPS).regrouped(1)))
    coarse = linear(network.from_full, program.normalised(full, EPS), coarse.regrouped(1))
    coarse = through("coarse_up", coarse.regrouped(coarse_bands))
    fine = linear(network.from_coarse, program.normalised(coarse, EPS), fine.regrouped(coarse_bands))
    fine = through("fine_up", fine.regrouped(BANDS))
    program.output(fine, network.odds.weight, network.odds.bias)
    program.output(fine._replace(height=SINGLE_BINS), network.taps.weight, network.taps.bias)
    return program


def _taps(convolution: Any) -> list[Tensor]:
    """For each frame that it covers, its weights as (out, band and channel)."""
    return [weights.mT.flatten(1) for weights in convolution.weight.unbind(2)]


def _band_block(program: FrameProgram, block: Any, x: Rows, name: str) -> None:
    with program.with_past(name, program.normalised(x, EPS), block.convolution.dilation[0]) as frames:
        ends = [program.with_neighbours(frame) for frame in (frames[0], frames[-1])]
        mixed = program.linear(list(zip(ends, _taps(block.convolution))), block.convolution.bias)
    program.linear([(program.gated(mixed), block.output.weight)], block.output.bias, x, into=x)


def _full_block(program: FrameProgram, block: Any, x: Rows, name: str) -> None:
    with program.with_past(name, program.normalised(x, EPS), 2 * block.dilation) as frames:
        terms = zip(frames[:: block.dilation], block.convolution.weight.chunk(3, 1))
        mixed = program.linear(list(terms), block.convolution.bias)
    program.linear([(program.gated(mixed), block.output.weight)], block.output.bias, x, into=x)
