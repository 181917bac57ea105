"""Record the torch calls and CPU kernels of a function once, and replay them on the same memory.

For the short blocks of a live stream, deciding what to run costs more than running it.
"""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..host.trees import leaves

_this_thread = threading.local()


class Tape(TorchFunctionMode):
    """Within `with tape:`, calls run and are recorded. `replay` then fills each of their results anew.

    The code must decide nothing by a tensor's values, and each call must make at most one new tensor. Its
    kernels must have been built before, and are replayed on one thread.
    """

    def __init__(self) -> None:
        super().__init__()
        self._steps: list[tuple[Callable[[], Any], Callable[[Tensor], Any] | None]] = []
        """Each call, and how to store its result if it does not do that itself."""
        self._kept_alive: list[object] = []

    def __enter__(self) -> "Tape":
        _this_thread.tape = self
        return super().__enter__()  # type: ignore[no-any-return, no-untyped-call]

    def __exit__(self, *error: object) -> None:
        _this_thread.tape = None
        super().__exit__(*error)  # type: ignore[no-untyped-call]

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        call, name = partial(function, *arguments, **options or {}), function.__name__
        result = call()
        self._kept_alive += [arguments, result]  # kernels hold their addresses
        memory = {x.untyped_storage().data_ptr() for x in leaves([arguments, options], Tensor)}
        new = [x for x in leaves(result, Tensor) if x.untyped_storage().data_ptr() not in memory]
        if not new:  # a view needs no step
            if "out" in (options or {}) or (name.endswith("_") and not name.startswith("__get")):
                self._steps.append((call, None))
        elif name in ("clone", "contiguous"):
            self._steps.append((partial(result.copy_, arguments[0]), None))
        elif "empty" not in name:
            self._steps.append((call, result.copy_))
        return result

    def replay(self) -> None:
        for call, store in self._steps:
            result = call()
            if store:
                store(result)


def note_launch(kernel: object, launch: Callable[..., None], *arguments: object) -> None:
    """A kernel calls this as it starts, since torch does not see it."""
    if tape := getattr(_this_thread, "tape", None):
        tape._kept_alive.append(kernel)
        tape._steps.append((partial(launch, *arguments), None))
