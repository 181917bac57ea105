"""The output folder of a training run: its checkpoint, its best weights and its history."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..formats.manifest import STATE_FOLDER
from ..formats.text import write_csv
from ..models.weights import method_of, read_tensors, write_tensors, write_weights
from ..ops.checks import HPSSError
from ..runs.files import make_folder, replace_whole
from ..runs.outcome import UsageError
from ..runs.stamps import agree
from .trainer import Trainer

WEIGHTS, CHECKPOINT, HISTORY = "weights.safetensors", "checkpoint.safetensors", "history.csv"
_IMPLIED_BY_VERSION_1 = {"method": "learned", "from_scratch": False, "warm_up": 0}


class TrainingFolder:
    def __init__(self, out: Path) -> None:
        self.out = out
        self.history: list[list[float]] = []
        """The step and the score of each validation."""
        self.identity: dict[str, Any] = {}
        """The settings and songs of the checkpoint, if there is one."""
        self._stored: tuple[dict[str, Any], int] | None = None
        if (out / CHECKPOINT).exists():
            tensors, details = read_tensors(out / CHECKPOINT, "checkpoint")
            try:
                self._stored, self.history = (tensors, int(details["step"])), list(details["history"])
                self.identity = _IMPLIED_BY_VERSION_1 | details["identity"]
                if self.identity["method"] == "neural" and not self.identity.get("weights"):
                    self.identity.setdefault("version", 1)  # the releases that had no other did not record it
            except (KeyError, TypeError, ValueError) as error:
                raise HPSSError(f"{out / CHECKPOINT}: damaged: its details are incomplete") from error
        elif present := [name for name in (WEIGHTS, HISTORY) if (out / name).exists()]:
            raise UsageError(f"{out / present[0]}: exists without a checkpoint to resume; use another folder")

    def resume(self, trainer: Trainer, identity: dict[str, Any]) -> None:
        """Bring `trainer` to the checkpoint, if there is one. It must have been trained with the same `identity`."""
        if self._stored:
            if "rate" not in self.identity:  # an earlier release's, whose fingerprints were made in another way
                self.identity["rate"] = identity.get("rate")
                if "fingerprint" in self.identity.get("teacher", ()) and "fingerprint" in identity.get("teacher", ()):
                    self.identity["teacher"]["fingerprint"] = identity["teacher"]["fingerprint"]
            if changed := [key for key, value in identity.items() if not agree(self.identity.get(key), value)]:
                then, now = (f"{settings.get(changed[0])!r:.200}" for settings in (self.identity, identity))
                raise UsageError(
                    f"{self.out / CHECKPOINT}: was trained with different {changed[0]}: {then}, not {now}; "
                    "use another folder"
                )
            trainer.restore(*self._stored, self.out / CHECKPOINT)
        self.identity, self._stored = identity, None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Make the folder, and keep a second run out of it."""
        make_folder(self.out)
        try:
            held = FileLock(self.out / STATE_FOLDER / "training").acquire(timeout=0)
        except Timeout as error:
            raise UsageError(f"{self.out}: another run is training in this folder") from error
        with held:
            yield

    def save(self, trainer: Trainer) -> None:
        method, tensors = method_of(trainer.model), trainer.tensors()
        details = {"step": trainer.step, "history": self.history, "identity": self.identity}
        replace_whole(self.out / CHECKPOINT, lambda path: write_tensors(path, "checkpoint", method, tensors, details))

    def record(self, trainer: Trainer, score: float) -> None:
        """Note a validation score. The weights file holds the best model so far, the starting one included."""
        if not self.history:
            self.save(trainer)  # first, so that a kill cannot leave weights that no checkpoint vouches for
        if all(score > earlier for _, earlier in self.history):
            details = {"step": trainer.step, "validation_sdr": score}
            replace_whole(self.out / WEIGHTS, lambda path: write_weights(path, trainer.result, **details))
        self.history.append([trainer.step, score])
        replace_whole(self.out / HISTORY, lambda path: write_csv(path, ("step", "validation_sdr"), self.history))
        self.save(trainer)
