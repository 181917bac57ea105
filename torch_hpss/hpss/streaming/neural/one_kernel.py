"""The live network as one CPU kernel, for a stream's short blocks. `LiveNetwork.forward` is its tensor form."""

from functools import lru_cache, partial
from typing import Any

from torch import Tensor

from ....kernels import probes
from ....kernels.backends import attempt, can_fuse, runs_llvm
from ....kernels.frame_program import FrameProgram, Rows
from ....kernels.grid import dense_layout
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


def predict(network: LiveNetwork, features: Tensor, memory: Memory, lookahead: int) -> Prediction:
    """`network(features, memory, lookahead)`, for a network whose weights never change."""
    if can_fuse(features) and runs_llvm(features) and features.shape[:2].numel() <= MOST_FRAMES:
        program = _program_of(network, lookahead)

        def check() -> None:
            layouts = [dense_layout((2, _PROBE_FRAMES, *features.shape[2:]), features.dtype, transposed=False)]
            forms = (lambda x: program.run(x[0], {})[0]), (lambda x: network(x[0], Memory(), lookahead))
            probes.compare(*forms, layouts, features.device, probes.ROUNDING)

        run = partial(program.run, features, memory.before)
        if results := attempt("live network", features.device, run, check, lookahead):
            memory.after |= results[1]
            return Prediction(*results[0])
    return network(features, memory, lookahead)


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
