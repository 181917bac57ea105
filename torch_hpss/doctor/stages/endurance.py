"""Many lengths, a lack of memory, and the features that are more than one call of a layer."""

import random
import statistics
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor

from ...api.metrics import bss_eval
from ...datasets.demo import demo_onsets, demo_song
from ...drums.detector import DrumDetector
from ...hpss.neural.layer import NeuralHPSS
from ...hpss.streaming.layer import StreamingHPSS
from ...kernels import backends
from ...ops.layer import Separator
from ...runs.chunks import Chunk, within_memory
from ...runs.courier import Parcel
from ...runs.devices import Capacity
from ...training.losses import NeuralLoss
from ..comparing import compare, least_db, tf32
from ..results import Check, Figures, Skipped, Wrong
from ..subjects import clips, usual_layer
from ..timing import timed

_LENGTHS, _EARLY_LENGTHS, _MOST_GROWTH_MB = 200, 20, 64
_RATE, _BLOCK = 44100, 512
_TRAINING_STEPS = 8


def checks(methods: Sequence[str]) -> dict[str, Check]:
    """Each belongs to the method that it runs, except `bss_eval`."""
    table: list[tuple[str | None, str, Check]] = [
        ("median", f"{_LENGTHS} lengths, median", partial(_many_lengths, "median")),
        ("neural", f"{_LENGTHS} lengths, neural", partial(_many_lengths, "neural")),
        ("median", "lack of memory", _lack_of_memory),
        ("streaming", "live step, iterative", partial(_live_step, "iterative")),
        ("live", "live step, neural", partial(_live_step, "neural")),
        ("neural", "drum detector", _detector),
        (None, "bss_eval", _bss_eval),
        ("neural", "bfloat16 training", _training),
    ]
    return {name: check for method, name, check in table if method is None or method in methods}


@torch.no_grad()
def _many_lengths(name: str, device: torch.device, figures: Figures) -> None:
    """Nothing may be kept for each length, and the first clip must come out at the end as it did at the start."""
    layer, song = usual_layer(name).to(device), clips(name, 1, 0.5 if device.type == "cpu" else 10).to(device)
    lengths = random.Random(0).sample(range(song.shape[-1] // 10, song.shape[-1]), _LENGTHS)
    first, seconds = layer(song[:, : lengths[0]]).percussive, []
    for index, length in enumerate(lengths):
        if index == _EARLY_LENGTHS:
            held, built = _held_megabytes(device), backends.checked_kernels()
        start = time.perf_counter()
        if not layer(song[:, :length]).percussive.isfinite().all():
            raise Wrong(f"the output is not finite for {length} samples")
        seconds.append(time.perf_counter() - start)
    figures |= {
        "median ms": round(1000 * statistics.median(seconds), 2),
        "late kernels": backends.checked_kernels() - built,
    }
    if (growth := _held_megabytes(device) - held) > _MOST_GROWTH_MB:
        raise Wrong(f"the memory in use grew by {growth:.0f} MB")
    again = layer(song[:, : lengths[0]]).percussive
    compare({"output": again}, {"output": first}, least_db(name, tf32=True), figures, "that of the first call")


def _held_megabytes(device: torch.device) -> float:
    return torch.cuda.memory_allocated(device) / 2**20 if device.type == "cuda" else 0.0


@torch.no_grad()
def _lack_of_memory(device: torch.device, figures: Figures) -> None:
    """As a job takes a song: through its courier, and in smaller chunks once the memory has run out."""
    layer, song = usual_layer("median"), clips("median", 2, 120 if device.type == "cuda" else 4)
    expected, halvings = torch.stack(layer(song.to(device))).cpu(), list[str]()
    capacity = Capacity(device, halvings.append)

    def work(chunk: Chunk) -> Parcel:
        if device.type != "cuda" and chunk.samples.shape == song.shape:
            torch.empty(2**60, dtype=torch.uint8, device="cpu")  # no limit can be set there, so ask for too much
        return capacity.courier.run(layer, chunk.samples, chunk.core_in_span)

    with _little_memory(layer, song, device):
        parcels = within_memory(work, Chunk.whole(song), capacity, layer.context or 0, layer.stride)
        found = torch.cat([torch.stack(parcel.open()) for parcel in parcels], -1)
    figures |= {"halvings": len(halvings), "parts fetched": max(len(x.fetched.result()) for x in parcels)}
    if not halvings:
        raise Wrong("the memory never ran out")
    compare({"output": found}, {"output": expected}, least_db("median"), figures, "that of the whole song")


@contextmanager
def _little_memory(layer: Separator, song: Tensor, device: torch.device) -> Iterator[None]:
    """On CUDA, half of what the song needs."""
    if device.type != "cuda":
        yield
        return
    needed = timed(lambda: layer(song.to(device)), device)["peak MB"] * 2**20
    torch.cuda.empty_cache()
    allowed = torch.cuda.memory_reserved(device) + needed / 2
    torch.cuda.set_per_process_memory_fraction(allowed / torch.cuda.mem_get_info(device)[1], device)
    try:
        yield
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0, device)


def _live_step(mode: str, device: torch.device, figures: Figures) -> None:
    """Stereo blocks, each from the host and back, against the whole clip."""
    layer, song = StreamingHPSS(sample_rate=_RATE, mode=mode), clips("live", 2, 100 * _BLOCK / _RATE)
    pieces, seconds = [], []
    with tf32(False), torch.no_grad():
        layer.warm_up(song[:, :_BLOCK].to(device))
        for block in song.split(_BLOCK, -1):
            start = time.perf_counter()
            pieces.append(layer.process(block.to(device)).percussive.cpu())
            seconds.append(time.perf_counter() - start)
        found = torch.cat([*pieces, layer.flush().percussive.cpu()], -1)[:, layer.latency :]
    times = {"block": _BLOCK / _RATE, "median": statistics.median(seconds), "slowest": max(seconds)}
    figures |= {f"{name} ms": round(1000 * x, 2) for name, x in times.items()}
    with torch.no_grad():
        expected = layer(song.double()).percussive
    compare({"output": found}, {"output": expected}, {"output": 80}, figures, "the whole clip's in CPU float64")


def _detector(device: torch.device, figures: Figures) -> None:
    """Against the demo song's known hits."""
    detector, song = DrumDetector(sample_rate=_RATE), demo_song(_RATE, 4).mixture.to(device)
    figures["total ms"] = timed(partial(detector, song), device)["total ms"]
    for drum, hits in detector(song).items():
        played = torch.tensor(demo_onsets(4)[drum])
        matched = int(((played[:, None] - hits.times.cpu()).abs() < 0.03).any(1).sum())
        figures[f"{drum} F"] = score = round(2 * matched / (len(played) + len(hits.times)), 2)
        if score < 0.8:
            raise Wrong(f"of {len(played)} {drum} hits it finds {matched}, among {len(hits.times)} that it reports")


def _bss_eval(device: torch.device, figures: Figures) -> None:
    """Each source gets a tenth of another, and a hundredth of noise: an SIR of 20 dB, and an SAR of 40."""
    seconds, generator = 4 if device.type == "cpu" else 30, torch.Generator().manual_seed(0)
    references, noise = torch.randn(2, 4, 2, seconds * _RATE, generator=generator)
    estimates = references + 0.1 * references.roll(1, 0) + 0.01 * noise
    score = partial(bss_eval, references.to(device), estimates.to(device), sample_rate=_RATE)
    figures["total ms"] = timed(score, device)["total ms"]
    found, on_cpu = torch.stack(score()).cpu(), torch.stack(bss_eval(references, estimates, sample_rate=_RATE))
    figures["SIR dB"], figures["SAR dB"] = sir, sar = [round(float(x.mean()), 2) for x in found[2:]]
    if not (abs(sir - 20) < 0.5 and abs(sar - 40) < 0.5):
        raise Wrong(f"it gives an SIR of {sir} dB and an SAR of {sar} dB, where they are 20 and 40")
    if not (difference := float((found - on_cpu).abs().max())) < 0.01:
        raise Wrong(f"it differs from the CPU's by {difference:.2f} dB")


def _training(device: torch.device, figures: Figures) -> None:
    """As `train` fine-tunes `neural`, on one batch."""
    if device.type == "cuda" and not torch.cuda.is_bf16_supported():
        raise Skipped("this GPU has no bfloat16")
    song, (count, seconds) = demo_song(_RATE), (1, 0.5) if device.type == "cpu" else (8, 3)
    parts = torch.cat([song.harmonic, song.percussive]).unfold(-1, round(seconds * _RATE), _RATE // 2)[:, :count]
    model, parts = NeuralHPSS(sample_rate=_RATE, frozen=False).to(device), parts.to(device)
    objective, optimiser, losses = NeuralLoss(model, torch.bfloat16), torch.optim.Adam(model.parameters(), 1e-4), []
    for _ in range(_TRAINING_STEPS):
        start = time.perf_counter()
        optimiser.zero_grad()
        (loss := objective(parts, 0)).backward()
        optimiser.step()
        losses.append(loss.item())
    figures["last step ms"] = round(1000 * (time.perf_counter() - start), 2)
    if not (all(weight.isfinite().all() for weight in model.parameters()) and losses[-1] < losses[0]):
        raise Wrong(f"the loss goes from {losses[0]:.2f} to {losses[-1]:.2f}, where it should fall")
    figures |= {"first loss": round(losses[0], 2), "last loss": round(losses[-1], 2)}
