"""Running a chain's stages, with each buffer used again as soon as nothing needs what it holds."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

from .. import backends, probes
from ..gate import Abilities, admits
from ..grid import Layout, laid_out
from ..plans import Plan
from .recording import Recorder, Stage

_SWEEP = Abilities(gradient=True, watched=False, gpu=False)


class Schedule:
    """From the tensors of some slots to those of others."""

    def __init__(self, recorder: Recorder, given: Sequence[int], wanted: Sequence[int]) -> None:
        self.layouts, self.device, self.given, self.wanted = recorder.layouts, recorder.device, given, wanted
        self.stages = needed_stages(recorder.stages, given, wanted)

    def run(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        if self._swept and admits(tensors[:1], _SWEEP):
            results = backends.attempt("sweep", self.device, lambda: self._sweep.run(tensors), self._check, self._build)
            if results is not None:
                return self._after_sweep.run([*tensors, *results])
        return self._one_by_one.run(tensors)

    @cached_property
    def _build(self) -> int:
        return hash(tuple(s.work.grid.formula for s in self.stages[: self._swept] if isinstance(s.work, Plan)))

    def _check(self) -> None:
        """Against the same formulas one by one, each of which checks itself."""
        recorder = Recorder(self.device)
        recorder.layouts = list(map(probes.shrunk, self.layouts))
        recorder.stages = [stage._replace(work=plan.shrunk()) for stage, plan in zip(self.stages, self._sweep.plans)]
        small, layouts = Schedule(recorder, self.given, self._sweep.results), [recorder.layouts[i] for i in self.given]
        probes.compare(small._sweep.run, small._one_by_one.run, layouts, self.device, probes.ROUNDING)

    @cached_property
    def _swept(self) -> int:
        """How many stages at the start are formulas on one grid, if there are several."""
        grids = [(s.work.shape, s.work.transposed) if isinstance(s.work, Plan) else None for s in self.stages]
        count = next((n for n, grid in enumerate(grids) if grid is None or grid != grids[0]), len(grids))
        return count if count > 1 else 0

    @cached_property
    def _sweep(self) -> Any:
        later = {index for stage in self.stages[self._swept :] for index in stage.inputs}.union(self.wanted)
        return backends.backend_module("cpu", "sweep").Sweep(self.stages[: self._swept], self.given, later)

    @cached_property
    def _after_sweep(self) -> "_OneByOne":
        return _OneByOne(self, self.stages[self._swept :], [*self.given, *self._sweep.results])

    @cached_property
    def _one_by_one(self) -> "_OneByOne":
        return _OneByOne(self, self.stages, self.given)


def needed_stages(stages: Sequence[Stage], given: Sequence[int], wanted: Sequence[int]) -> list[Stage]:
    missing, needed = set(wanted).difference(given), []
    for stage in reversed(stages):
        if missing.intersection(stage.outputs):
            missing.update(set(stage.inputs).difference(given))
            needed.append(stage)
    return needed[::-1]


class _Step(NamedTuple):
    stage: Stage
    """With places in a list of buffers for its slots."""
    binding: int | None
    """The same for all steps that run one formula on the same buffers."""
    layout: Layout
    """Of its first result."""
    let_go: list[int]
    """The places of the unfused results that nothing needs after it."""


class _OneByOne:
    """Each slot has a place in a list of buffers. Formulas write into buffers, and unfused stages make their own."""

    def __init__(self, schedule: Schedule, stages: Sequence[Stage], given: Sequence[int]) -> None:
        self.device, self.given = schedule.device, len(given)
        self.buffers: list[Layout | None] = [None] * len(given)
        self.steps: list[_Step] = []
        alike: dict[Stage, int] = {}
        places = {index: place for place, index in enumerate(given)}
        last_use = {index: n for n, stage in enumerate(stages) for index in (*stage.inputs, *stage.outputs)}
        spare: dict[Layout | None, list[int]] = defaultdict(list)
        for n, stage in enumerate(stages):
            done = [i for i in dict.fromkeys(stage.inputs + stage.outputs) if last_use[i] == n]
            done = [i for i in done if i not in schedule.wanted and i not in given]
            early = [i for i in done if i in stage.inputs and _may_overwrite(stage, i)]
            for index in early:
                spare[self.buffers[places[index]]].append(places[index])
            for index in stage.outputs:
                layout = schedule.layouts[index] if isinstance(stage.work, Plan) else None
                if layout is None or not spare[layout]:
                    spare[layout].append(len(self.buffers))
                    self.buffers.append(layout)
                places[index] = spare[layout].pop()
            for index in set(done).difference(early):
                spare[self.buffers[places[index]]].append(places[index])
            placed = stage._replace(
                inputs=tuple(places[i] for i in stage.inputs), outputs=tuple(places[i] for i in stage.outputs)
            )
            let_go = [places[i] for i in done if self.buffers[places[i]] is None]
            is_fixed = all(place < self.given or self.buffers[place] for place in placed.inputs)
            binding = alike.setdefault(placed, n) if is_fixed else None
            self.steps.append(_Step(placed, binding, schedule.layouts[stage.outputs[0]], let_go))
        self.wanted = [places[index] for index in schedule.wanted]

    def run(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        buffers: list[Any] = [*tensors, *(x and x.allocate(self.device) for x in self.buffers[self.given :])]
        bound: dict[int | None, Callable[[], None]] = {}
        for (work, inputs, numbers, outputs), binding, layout, let_go in self.steps:
            if isinstance(work, Plan):
                if binding is None or binding not in bound:
                    operands, out = ([buffers[place] for place in places] for places in (inputs, outputs))
                    bound[binding] = work.bind_allocated(operands, numbers, out)
                bound[binding]()
            else:
                buffers[outputs[0]] = laid_out(work.function(*(buffers[place] for place in inputs)), layout)
            for place in let_go:
                buffers[place] = None
        return [buffers[place] for place in self.wanted]


def _may_overwrite(stage: Stage, index: int) -> bool:
    """Whether a formula reads that slot whole and only in place, so that a result can take its buffer."""
    if not isinstance(plan := stage.work, Plan) or tuple(plan.inputs[stage.inputs.index(index)].shape) != plan.shape:
        return False
    return not any(stage.inputs[operand] == index and any(at) for operand, _, at in plan.program.details_of("load"))
