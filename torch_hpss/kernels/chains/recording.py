"""Recording a chain: its function is called on slots, which stand for tensors, and each call on them adds a stage."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..calls import Call
from ..grid import Layout, dense_layout, has_gaps, is_transposed
from ..plans import Plan, plan_for_layouts


class Unchainable(Exception):
    """One of the formulas is better left to its tensor form."""


class Slot:
    """A tensor of a chain. It can be passed to fused formulas and to unfused stages, and has no arithmetic."""

    def __init__(self, recorder: "Recorder", index: int) -> None:
        self.recorder, self.index = recorder, index

    @property
    def layout(self) -> Layout:
        return self.recorder.layouts[self.index]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.layout.shape)

    def is_complex(self) -> bool:
        return self.layout.dtype.is_complex


class Unfused(NamedTuple):
    """Work that is no formula. It gives one new tensor, and passes a gradient to its first input alone."""

    function: Callable[..., Tensor]
    gradient: Callable[..., Tensor] | None
    """From the result's gradient and then the inputs. `None` hands the result's gradient on as it is."""


class Stage(NamedTuple):
    work: Plan | Unfused
    inputs: tuple[int, ...]
    """The indices of slots."""
    numbers: tuple[float, ...]
    outputs: tuple[int, ...]


class Recorder:
    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.layouts: list[Layout] = []
        self.stages: list[Stage] = []
        self._copies: dict[tuple[int, bool], Slot] = {}

    def fork(self) -> "Recorder":
        """A recorder that goes on from here."""
        other = Recorder(self.device)
        other.layouts, other.stages, other._copies = list(self.layouts), list(self.stages), dict(self._copies)
        return other

    def slot(self, layout: Layout) -> Slot:
        self.layouts.append(layout)
        return Slot(self, len(self.layouts) - 1)

    def formula(self, name: str, arguments: Sequence[Any], constants: dict[str, Any]) -> Any:
        """Record a call to a fused formula, and give its slot or its tuple of slots."""
        kinds = "".join("t" if isinstance(x, Slot) else "n" for x in arguments)
        slots = [x for x in arguments if isinstance(x, Slot)]
        numbers = [x for x in arguments if not isinstance(x, Slot)]
        plan, results = self.call(Call(name, kinds, tuple(constants.items())), slots, numbers)
        if not plan.pays:
            raise Unchainable
        return tuple(results) if plan.returns_tuple else results[0]

    def call(self, call: Call, slots: Sequence[Slot], numbers: Sequence[float]) -> tuple[Plan, list[Slot]]:
        plan = plan_for_layouts(call, tuple(x.layout for x in slots), self.device)
        if any(has_gaps(x.layout, plan.transposed) for x in slots):
            return self.call(call, [self._without_gaps(x, plan.transposed) for x in slots], numbers)
        return plan, self._add(plan, slots, numbers, plan.outputs)

    def unfused(
        self, work: Unfused, slots: Sequence[Slot], shape: Sequence[int], transposed: bool | None = None
    ) -> Slot:
        """The result has `shape`, and unless `transposed` is given, the first input's order of axes in memory."""
        first = slots[0].layout
        layout = dense_layout(shape, first.dtype, is_transposed(first) if transposed is None else transposed)
        return self._add(work, slots, (), [layout])[0]

    def _without_gaps(self, x: Slot, transposed: bool) -> Slot:
        if not has_gaps(x.layout, transposed):
            return x
        if (key := (x.index, transposed)) not in self._copies:
            # A schedule copies each unfused result that is not laid out as it was recorded.
            self._copies[key] = self.unfused(Unfused(lambda same: same, None), [x], x.shape, transposed)
        return self._copies[key]

    def _add(
        self, work: Plan | Unfused, slots: Sequence[Slot], numbers: Sequence[float], outputs: Sequence[Layout]
    ) -> list[Slot]:
        results = list(map(self.slot, outputs))
        self.stages.append(Stage(work, tuple(x.index for x in slots), tuple(numbers), tuple(x.index for x in results)))
        return results
