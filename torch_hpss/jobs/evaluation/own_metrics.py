"""A user's own scores."""

import inspect
import re
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...evaluation.scores import finite
from ...evaluation.tables import OUR_METRICS
from ...models.fingerprints import fingerprint, same_model
from ...models.importing import describe_error, import_object, working_folder_on_path
from ...ops.checks import HPSSError
from ...runs.outcome import UsageError, explain

Function = Callable[[Tensor, Tensor, int], Any]
Metrics = Mapping[str, Function | str] | Sequence[Function | str] | Function | str

_ARGUMENTS = "(estimate, reference, sample_rate)"
_ONE_AT_A_TIME = threading.RLock()


class OwnMetric(NamedTuple):
    name: str
    function: Any
    takes_rate: bool

    @property
    def higher_is_better(self) -> bool:
        """The attribute is torchmetrics' convention."""
        return getattr(self.function, "higher_is_better", None) is not False

    def score(self, estimate: Tensor, reference: Tensor, rate: int) -> float | None:
        """A value for each channel counts as their mean."""
        try:
            with _ONE_AT_A_TIME, torch.no_grad():
                given = self.function(estimate, reference, *[rate] * self.takes_rate)
        except Exception as error:
            raise HPSSError(f"the metric {self.name} failed on two torch tensors: {describe_error(error)}") from error
        try:
            values = torch.as_tensor(torch.nan if given is None else given, dtype=torch.float64)
        except (TypeError, ValueError, RuntimeError):
            values = None
        if values is None or (values.numel() != 1 and values.shape != (len(estimate),)):
            found = type(given).__name__ + ("" if values is None else f" of shape {tuple(values.shape)}")
            raise HPSSError(f"the metric {self.name} must give one number, or one for each channel, but gave a {found}")
        return finite(float(values.mean()))


def choose_metrics(given: Metrics) -> list[OwnMetric]:
    """One that is given without a name is named as its function is."""
    listed: Any = given if isinstance(given, list | tuple | Mapping) else [given]
    pairs = list(listed.items()) if isinstance(listed, Mapping) else [(_name_of(x), x) for x in listed]
    names = [name for name, _ in pairs]
    for name in names:
        if (
            not (isinstance(name, str) and name.strip())
            or _bare(name) in map(_bare, OUR_METRICS)
            or names.count(name) > 1
        ):
            raise UsageError(f"a metric needs a name that no other score has, got {name!r}; a dict gives each a name")
    functions = {name: _function_of(name, function) for name, function in pairs}
    return [OwnMetric(name, function, _takes_rate(name, function)) for name, function in functions.items()]


def _bare(name: str) -> str:
    return re.sub("[-_ ]", "", name)


def _takes_rate(name: str, function: Any) -> bool:
    """Other libraries' metrics take two signals. A third argument with a default is then an option of theirs."""
    if isinstance(function, nn.Module):  # torchmetrics' objects declare their arguments in `update`
        function = getattr(function, "update", function.forward)
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    for count in (3, 2):
        with suppress(TypeError):
            last = signature.parameters[list(signature.bind(*range(count)).arguments)[-1]]
            if count == 2 or last.default is last.empty or re.search("rate|^(sr|fs)$", last.name):
                return count == 3
    raise UsageError(f"the metric {name} must take {_ARGUMENTS}, or only the first two, but takes {signature}")


def _name_of(function: Any) -> str:
    if isinstance(function, str):
        return function.rpartition(":")[2]
    return str(getattr(function, "__name__", type(function).__name__)).strip("<>")


def _function_of(name: str, given: Any) -> Any:
    try:
        function = import_object(given) if isinstance(given, str) else given
    except HPSSError as error:
        raise UsageError(explain(f"the metric {name}", error)) from error
    if not callable(function):
        raise UsageError(f"the metric {name} must be a function of {_ARGUMENTS}, got {given!r:.60}")
    return function


def settings_of(metrics: Sequence[OwnMetric]) -> dict[str, Any]:
    """For the manifest, so that an edited function scores the songs again."""
    return {"metrics": {metric.name: fingerprint(metric.function) for metric in metrics}} if metrics else {}


@contextmanager
def running(metrics: Sequence[OwnMetric]) -> Iterator[None]:
    with ExitStack() as stack:
        for metric in metrics:
            stack.enter_context(working_folder_on_path())
            stack.enter_context(same_model(metric.function))
        yield
