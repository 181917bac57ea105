"""`train`: fit `LearnedHPSS` on songs with stems."""

import random
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from filelock import FileLock, Timeout
from torch import Tensor, distributed
from torch.nn.functional import pad
from torch.nn.parallel import DistributedDataParallel

from ..data.datasets import Song, find_songs
from ..data.discovery import STATE_FOLDER
from ..data.reading import Source
from ..data.text import write_csv
from ..data.weights import read_tensors, write_tensors
from ..evaluation.scores import PARTS, SongScores
from ..hpss.learned import LearnedHPSS
from ..ops.checks import HPSSError, one_of
from ..ops.losses import sdr_loss
from ..runs.config import TrainSection, load_config
from ..runs.ledger import make_folder, replace_whole
from ..runs.outcome import Event, Outcome, PathLike, Progress, UsageError
from ..runs.workers import Team, choose_device

WEIGHTS, CHECKPOINT, HISTORY = "weights.safetensors", "checkpoint.safetensors", "history.csv"
_VALIDATION_SECONDS, _SAVE_EVERY = 30, 10


def split_songs(songs: Sequence[Song], section: TrainSection) -> tuple[list[Song], list[Song]]:
    """Songs to train on and to validate on. A dataset's test songs are left alone, unless it has no others."""
    usable = [song for song in songs if song.subset != "test"] or list(songs)
    if isinstance(section.validation, list):
        held = {one_of("validation song", name, [song.name for song in usable]) for name in section.validation}
    else:
        names = random.Random(section.seed).sample([song.name for song in usable], len(usable))
        held = {s.name for s in usable if s.subset == "valid"} or set(
            names[: max(1, round(section.validation * len(names)))]
        )
    if len(held) == len(usable):
        raise HPSSError(f"training needs songs besides the {len(held)} held out for validation, and there are no more")
    return [song for song in usable if song.name not in held], [song for song in usable if song.name in held]


def _read_parts(sources: Mapping[str, Source], start: int, size: int, channel: int) -> Tensor:
    """(harmonic, percussive) of one channel, zero-padded to `size`."""
    parts = torch.zeros(2, size)
    for name, source in sources.items():
        if name != "mixture" and start < source.length:
            piece = source.read(slice(start, min(source.length, start + size)))[channel]
            parts[int(name == "drums")] += pad(piece, (0, size - len(piece)))
    return parts


def draw_batch(songs: Sequence[Mapping[str, Source]], section: TrainSection, step: int, rank: int) -> Tensor:
    """(2, batch, time) targets that depend on the seed, the step and the process alone, so resuming is exact."""
    dice = random.Random(f"{section.seed} {step} {rank}")

    def crop() -> Tensor:
        sources = dice.choice(songs)
        drums = sources["drums"]
        size = max(1, round(section.crop_seconds * drums.rate))
        return _read_parts(sources, dice.randint(0, max(0, drums.length - size)), size, dice.randrange(drums.channels))

    items = []
    for _ in range(section.batch_size):
        parts = crop()
        if dice.random() < section.remix:  # another place's drums, as loud as that place had them
            other = crop()
            parts[1] = other[1] * ((parts.sum(0).norm() + 1e-4) / (other.sum(0).norm() + 1e-4)).clamp(0.1, 10)
        parts[1] *= 10 ** (dice.uniform(-section.gain_db, section.gain_db) / 20)
        items.append(parts)
    return torch.stack(items, 1)


def validate(model: LearnedHPSS, songs: Sequence[Mapping[str, Source]], device: torch.device) -> float:
    """The mean over songs and parts of museval SDR, on the middle 30 s of each song's first channel."""
    values = []
    for sources in songs:
        drums = sources["drums"]
        size = min(drums.length, _VALIDATION_SECONDS * drums.rate)
        parts, scores = _read_parts(sources, (drums.length - size) // 2, size, 0)[:, None].to(device), SongScores()
        with torch.no_grad():
            scores.add(PARTS, parts, torch.stack(model(parts.sum(0))), drums.rate, False)
        values += [sdr for metrics in scores.medians().values() if (sdr := metrics["SDR"]) is not None]
    if not values:
        raise HPSSError("no validation song can be scored: each has a silent part; name others under train.validation")
    return fmean(values)


class _State:
    """The model, its optimiser and its history, as a checkpoint holds them."""

    def __init__(self, model: LearnedHPSS, section: TrainSection, out: Path, identity: dict[str, Any]) -> None:
        self.model, self.out, self.identity = model, out, identity
        self.optimiser = torch.optim.Adam(model.parameters(), section.learning_rate)
        self.step = 0
        self.history: list[list[float]] = []

    def resume(self) -> None:
        if not (self.out / CHECKPOINT).exists():
            for name in (name for name in (WEIGHTS, HISTORY) if (self.out / name).exists()):
                raise UsageError(f"{self.out / name}: exists without a checkpoint to resume; use another folder")
            return
        tensors, details = read_tensors(self.out / CHECKPOINT, "checkpoint")
        for key in (key for key, value in self.identity.items() if details["identity"].get(key) != value):
            raise UsageError(f"{self.out / CHECKPOINT}: was trained with different {key}; use another folder")
        self.model.load_state_dict({name: tensors[f"model/{name}"] for name in self.model.state_dict()})
        state = self.optimiser.state_dict()
        for name, tensor in tensors.items():
            if name.startswith("optimiser/"):
                state["state"].setdefault(int(name.split("/")[1]), {})[name.split("/")[2]] = tensor
        self.optimiser.load_state_dict(state)
        self.step, self.history = details["step"], details["history"]

    def save(self) -> None:
        moments = self.optimiser.state_dict()["state"]
        tensors = {f"model/{name}": tensor for name, tensor in self.model.state_dict().items()}
        tensors |= {f"optimiser/{index}/{name}": t for index, group in moments.items() for name, t in group.items()}
        details = {"step": self.step, "history": self.history, "identity": self.identity}
        replace_whole(self.out / CHECKPOINT, lambda path: write_tensors(path, "checkpoint", tensors, details))

    def record(self, score: float) -> None:
        """Note a validation score. The weights file holds the best model so far, the starting one included."""
        if not self.history:
            self.save()  # first, so that a kill cannot leave weights that no checkpoint vouches for
        if all(score > earlier for _, earlier in self.history):
            details = {"channels": self.model.channels, "step": self.step, "validation_sdr": score}
            replace_whole(
                self.out / WEIGHTS, lambda path: write_tensors(path, "weights", self.model.state_dict(), details)
            )
        self.history.append([self.step, score])
        replace_whole(self.out / HISTORY, lambda path: write_csv(path, ("step", "validation_sdr"), self.history))
        self.save()


@contextmanager
def _shared(model: LearnedHPSS, team: Team, device: torch.device, out: Path) -> Iterator[torch.nn.Module]:
    """The model with its gradients averaged over the team, and the folder locked against a second run."""
    lock = FileLock(out / STATE_FOLDER / "training", timeout=0)
    try:
        if team.rank == 0:
            lock.acquire()
    except Timeout as error:
        raise UsageError(f"{out}: another run is training in this folder") from error
    try:
        if team.size > 1:
            backend = "nccl" if device.type == "cuda" else "gloo"
            distributed.init_process_group(backend, store=team.store, rank=team.rank, world_size=team.size)
        yield DistributedDataParallel(model) if team.size > 1 else model
    finally:
        lock.release()
        if team.size > 1 and distributed.is_initialized():
            distributed.destroy_process_group()


def train(
    dataset: PathLike,
    out: PathLike,
    *,
    config: PathLike | Mapping[str, Any] | None = None,
    steps: int | None = None,
    device: str | torch.device | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """`torch-hpss train`, with an argument for each flag. `Outcome.summary` holds the validation history."""
    section, chosen, out = load_config(config).train.updated(steps=steps), choose_device(device), Path(out)
    songs = split_songs(find_songs(Path(dataset)), section)
    rate = section.sample_rate or songs[0][0].open()["drums"].rate
    training, validation = ([song.open(rate) for song in group] for group in songs)
    model, team = LearnedHPSS(sample_rate=rate, channels=section.channels, seed=section.seed).to(chosen), Team()
    names = {"training songs": [s.name for s in songs[0]], "validation songs": [s.name for s in songs[1]]}
    state = _State(model, section, out, section.model_dump(exclude={"steps", "validate_every"}) | names)
    state.resume()
    make_folder(out)
    resumed_at = state.step

    def report(check: bool) -> None:
        message = None
        if check and team.rank == 0:
            state.record(validate(model, validation, chosen))
            message = f"step {state.step}: validation SDR {state.history[-1][1]:.2f} dB"
        elif state.step % _SAVE_EVERY == 0 and team.rank == 0:
            state.save()
        if progress:
            progress(Event(state.step, section.steps, message))

    if chosen.type == "cuda":
        torch.cuda.set_device(chosen)
    with _shared(model, team, chosen, out) as runner:
        report(check=not state.history)
        while state.step < section.steps:
            targets = draw_batch(training, section, state.step, team.rank).to(chosen)
            state.optimiser.zero_grad()
            sdr_loss(runner(targets.sum(0)), targets.unbind()).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 5.0, error_if_nonfinite=True)
            state.optimiser.step()
            state.step += 1
            report(check=state.step % section.validate_every == 0 or state.step == section.steps)
        team.leave()
    summary = {"history": state.history, **names} if team.rank == 0 else {}
    return Outcome(state.step - resumed_at, resumed_at, [], summary)
