"""One hop of the live network on fixed buffers, for a CPU. It replays `Step`, and has no maths of its own."""

import weakref
from collections.abc import Hashable
from functools import partial

import torch
from torch import Tensor

from ....kernels import Tape
from .memory import Memory
from .network import LiveNetwork
from .one_kernel import predict
from .step import Step

Lines = dict[str, Tensor]
"""What a `Memory` holds."""

_MOST_IDLE = 8


class TapedStep:
    @torch.inference_mode(False)  # the buffers must stay writable outside it
    @torch.no_grad()
    def __init__(self, network: LiveNetwork, step: Step, items: int) -> None:
        self._samples, self._tape = step.analysis.new_zeros(items, step.hop), Tape()
        run = partial(step, partial(predict, network), self._samples)
        run(first := Memory())  # this builds the kernels
        self.lines: Lines = {name: line.new_zeros(line.shape) for name, line in first.after.items()}
        with self._tape:
            self._percussive = run(memory := Memory(self.lines))
            for name, line in self.lines.items():
                line.copy_(memory.after[name])

    def go_on_from(self, lines: Lines) -> None:
        if lines is not self.lines:
            for name, line in self.lines.items():
                line.copy_(lines[name]) if name in lines else line.zero_()

    def __call__(self, samples: Tensor) -> Tensor:
        """The percussive part of (item, hop). `lines` move on in place."""
        self._samples.copy_(samples)
        self._tape.replay()
        return self._percussive.clone()


_idle: dict[Hashable, TapedStep] = {}


def borrowed_step(borrower: object, network: LiveNetwork, step: Step, items: int) -> TapedStep:
    """It is the `borrower`'s alone, for as long as that lives.

    Recording takes longer than a block lasts, so a stream takes over the step of an ended one, as `warm_up` leaves it.
    """
    key = network, step.lookahead, step.hop, items
    taped = _idle.pop(key, None) or TapedStep(network, step, items)
    weakref.finalize(borrower, _give_back, key, taped)
    return taped


def _give_back(key: Hashable, taped: TapedStep) -> None:
    if len(_idle) >= _MOST_IDLE:
        _idle.clear()
    _idle[key] = taped
