"""Recording the backward pass of a chain: the gradient of each stage, from the last to the first."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

from torch import Tensor

from ..calls import Call, gradient_terms, register
from ..derivatives import IN_PLACE, Request, Shifts
from ..grid import broadcast
from ..interpreter import read_at
from ..plans import Plan
from .recording import Recorder, Slot, Stage, Unfused


class _Term(NamedTuple):
    """Part of a slot's gradient. It is still to be summed along each axis where that slot was broadcast."""

    slot: Slot
    shifts: Shifts = IN_PLACE


def _total(*terms: Any, shifts: tuple[Shifts, ...]) -> Any:
    return reduce(add, (read_at(term, shift) for term, places in zip(terms, shifts) for shift in places))


_TOTAL = register(_total)


def record_backward(recorder: Recorder, given: Sequence[tuple[int, Slot]], wanted: Sequence[int]) -> list[Slot | None]:
    """Add the stages that lead from the `given` gradients of some slots to those of the `wanted` inputs."""
    backward = _Backward(recorder, wanted)
    for index, gradient in given:
        backward.terms.setdefault(index, []).append(_Term(gradient))
    for stage in reversed(list(recorder.stages)):
        if backward.active.intersection(stage.inputs) and any(map(backward.terms.get, stage.outputs)):
            if isinstance(stage.work, Plan):
                backward.through_formula(stage, stage.work)
            else:
                backward.through_unfused(stage, stage.work)
    # Those with the largest terms first, so that a sweep can take them before a sum along an axis ends it.
    order = sorted(wanted, key=lambda index: -len(recorder.layouts[index].shape))
    totals = {index: backward.total(index) for index in order if backward.terms.get(index)}
    return [totals.get(index) for index in wanted]


class _Backward:
    def __init__(self, recorder: Recorder, wanted: Sequence[int]) -> None:
        self.recorder = recorder
        self.terms: dict[int, list[_Term]] = {}
        self.active = set(wanted)
        """The slots that depend on a wanted input."""
        for stage in recorder.stages:
            if self.active.intersection(stage.inputs if isinstance(stage.work, Plan) else stage.inputs[:1]):
                self.active.update(stage.outputs)

    def through_formula(self, stage: Stage, plan: Plan) -> None:
        inputs = [Slot(self.recorder, index) for index in stage.inputs]
        given = [self._take(index) for index in stage.outputs]
        column_axis = -2 if plan.transposed else -1
        request = Request(
            given=tuple(tuple(term.shifts for term in terms) for terms in given),
            held=tuple(() if x.index in self.active else None for x in inputs),
            summed=tuple((1, 1, *x.shape)[column_axis] < (1, 1, *plan.shape)[column_axis] for x in inputs),
            transposed=plan.transposed,
        )
        found = gradient_terms(plan.call._replace(request=tuple(request)), tuple(x.dtype for x in plan.inputs))
        if not found:
            return
        # Adding an input's earlier terms in this kernel spares a kernel, and frees their memory.
        held = list(request.held)
        earlier = []
        for _, position, shifts in found:
            if shifts == IN_PLACE and not request.summed[position]:
                terms = self._take_of_shape(stage.inputs[position], plan.shape)
                held[position] = tuple(term.shifts for term in terms)
                earlier += terms
        call = plan.call._replace(request=tuple(request._replace(held=tuple(held))))
        operands = inputs + [term.slot for terms in (*given, earlier) for term in terms]
        for (_, position, shifts), result in zip(found, self.recorder.call(call, operands, stage.numbers)[1]):
            self.terms.setdefault(stage.inputs[position], []).append(_Term(result, shifts))

    def through_unfused(self, stage: Stage, work: Unfused) -> None:
        first, *others = (Slot(self.recorder, index) for index in stage.inputs)
        if (gradient := work.gradient) is None:
            terms = self._take(stage.outputs[0])
        else:
            shape, given = self.recorder.layouts[stage.outputs[0]].shape, self.total(stage.outputs[0])

            def function(x: Tensor, grad: Tensor, *rest: Tensor) -> Tensor:
                return gradient(grad.expand(shape), x, *rest)

            terms = [_Term(self.recorder.unfused(Unfused(function, None), [first, given, *others], first.shape))]
        self.terms.setdefault(first.index, []).extend(terms)

    def total(self, index: int) -> Slot:
        """A slot's gradient as one tensor, which broadcasts to its shape."""
        return self._added(self._take(index))

    def _take(self, index: int) -> list[_Term]:
        """A slot's terms, with those that are larger than it summed down."""
        shape = tuple(self.recorder.layouts[index].shape)
        summed = []
        for larger in dict.fromkeys(term.slot.shape for term in self.terms.get(index, [])):
            if broadcast([larger, shape]) != shape:
                whole = self._added(self._take_of_shape(index, larger))
                summed.append(_Term(self.recorder.unfused(Unfused(_summing_to(shape), None), [whole], shape)))
        return self.terms.pop(index, []) + summed

    def _take_of_shape(self, index: int, shape: tuple[int, ...]) -> list[_Term]:
        terms = self.terms.get(index, [])
        self.terms[index] = [term for term in terms if term.slot.shape != shape]
        return [term for term in terms if term.slot.shape == shape]

    def _added(self, terms: Sequence[_Term]) -> Slot:
        if [term.shifts for term in terms] == [IN_PLACE]:
            return terms[0].slot
        call = Call(_TOTAL, "t" * len(terms), (("shifts", tuple(term.shifts for term in terms)),))
        return self.recorder.call(call, [term.slot for term in terms], ())[1][0]


def _summing_to(shape: tuple[int, ...]) -> Any:
    return lambda x: x.sum_to_size(shape)
