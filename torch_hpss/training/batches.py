"""What training asks of its data, and how batches are made ahead of the step that needs them."""

from collections.abc import Generator, Iterator
from typing import Any, Protocol

from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ..host.threads import Threads
from ..ops.checks import HPSSError


class Material(Protocol):
    """Songs whose parts are known. The first axis of every tensor is (harmonic, percussive)."""

    rate: int
    names: dict[str, Any]
    """What is trained and validated on. A run is resumed only with the same."""

    def batch(self, step: int, rank: int) -> Tensor:
        """(2, batch, time). It depends on the seed, the step and the process alone, so resuming is exact."""
        ...

    def validation(self) -> Iterator[Tensor]:
        """(2, time) for each song that training never sees."""
        ...


def batches_ahead(
    material: Material, steps: range, rank: int, workers: int, *, pin: bool = False
) -> Generator[Tensor, None, None]:
    """The batch for each step, made by `workers` processes, or by one thread if that is 0."""
    if workers:
        for batch in DataLoader(_Steps(material, steps, rank), None, num_workers=workers, pin_memory=pin):
            if isinstance(batch, HPSSError):
                raise batch
            yield batch
    elif steps:
        with Threads(1) as thread:
            coming = thread.submit(material.batch, steps[0], rank)
            for step in steps[1:]:
                batch, coming = coming.result(), thread.submit(material.batch, step, rank)
                yield batch
            yield coming.result()


class _Steps(Dataset[Tensor | HPSSError]):
    def __init__(self, material: Material, steps: range, rank: int) -> None:
        self.material, self.steps, self.rank = material, steps, rank

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, index: int) -> Tensor | HPSSError:
        try:
            return self.material.batch(self.steps[index], self.rank)
        except HPSSError as error:  # returned, since DataLoader would put a traceback in its message
            return error
