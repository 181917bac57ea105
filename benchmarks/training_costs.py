"""What a layer costs in a training step, and whether its gradient is worth following."""

import tempfile
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch import Tensor

import torch_hpss
from torch_hpss import create
from torch_hpss.registry import METHODS, parameters_of

from .harness import Setup, ms, table, times

_SECONDS, _CLIPS, _RECORDINGS = 4, 6, 3
_RATE, _PAIR_RATE = 44100, 16000
DAMPED = [name for name in METHODS if "exact_gradient" in parameters_of(name) and name != "streaming"]
"""Those that damp their gradient at their defaults. `streaming` does so only in its neural mode."""


def training_step(layer: Any, x: Tensor) -> Tensor:
    leaf = x.detach().requires_grad_()
    return torch.autograd.grad(layer(leaf).harmonic.square().sum(), leaf)[0]


def training(setup: Setup) -> str:
    clips = setup.music(_SECONDS * _CLIPS).view(_CLIPS, -1)
    pairs = setup.pair(_SECONDS * _RECORDINGS).view(2, _RECORDINGS, -1).transpose(0, 1).contiguous()
    rows = []
    for name, method in METHODS.items():
        x, rate = (pairs, _PAIR_RATE) if len(method.layer.axes) == 2 else (clips, _RATE)
        layer = create(name, sample_rate=rate).to(setup.device)
        forward, both = setup.race(partial(torch.no_grad()(layer.__call__), x), partial(training_step, layer, x))
        peak = setup.peak_memory(
            f"layer = torch_hpss.create('{name}', sample_rate={rate}).to(device)\n"
            f"x = torch.randn({tuple(x.shape)}, device=device, requires_grad=True)",
            "layer(x).harmonic.square().sum().backward()",
        )
        rows.append([f"`{name}`", ms(forward), ms(both), times(both / forward), f"{peak:,.0f} MB"])
    return table(["Layer", "Forward", "Forward and backward", "Ratio", "Peak memory"], rows)


def _through_mp3(x: Tensor) -> Tensor:
    import soundfile

    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(path := Path(folder) / "x.mp3", x.T.numpy(), _PAIR_RATE)
        return torch_hpss.load(path)[0][:, : x.shape[1]]


def room_images(data: Path) -> Tensor:
    """(part, song, microphone, time): 5 s of each song in a room, resampled. Every second one also went through MP3."""
    from torch_hpss.datasets.rooms import source_images
    from torch_hpss.datasets.songs import find_songs

    rooms, made = (
        [torch_hpss.load(data / f"rooms/{name}.wav", sample_rate=_PAIR_RATE)[0] for name in ("050", "130")],
        [],
    )
    for index, song in enumerate(find_songs(data / "songs")):
        stems = song.load(_PAIR_RATE)
        images = source_images([x[:, : 5 * _PAIR_RATE] for x in (stems.harmonic, stems.percussive)], rooms)
        made.append(torch.stack([_through_mp3(x) if index % 2 else x for x in images]))
    return torch.stack(made, 1)


def slopes(layer: Any, images: Tensor) -> tuple[Tensor, Tensor]:
    """For each song: the norm of the gradient, and whether a step of a thousandth of the input lowers the loss."""

    def losses(x: Tensor) -> Tensor:
        return (layer(x).percussive - images[1]).flatten(1).norm(dim=1)

    before = losses(x := images.sum(0).requires_grad_())
    (gradient,) = torch.autograd.grad(before.sum(), x)
    norms = gradient.flatten(1).norm(dim=1)
    with torch.no_grad():
        return norms, losses(x - gradient * (1e-3 * x.flatten(1).norm(dim=1) / norms)[:, None, None]) < before


def gradients(setup: Setup) -> str:
    images = room_images(setup.folder("")).to(setup.device)

    def cells(name: str, **options: Any) -> list[str]:
        layer = create(name, sample_rate=_PAIR_RATE, **options).to(setup.device)
        norms, helps = map(torch.cat, zip(*(slopes(layer, songs) for songs in images.split(3, 1))))
        sizes = (f"{x:,.0f}" if 10 <= x < 1e5 else f"{x:.2g}" for x in (median(norms.tolist()), norms.max().item()))
        return ["; ".join(sizes), str(int(helps.sum()))]

    rows = [
        [f"`{name}`", *cells(name)] + (cells(name, exact_gradient=True) if name in DAMPED else ["the same", ""])
        for name in METHODS
    ]
    live = partial(cells, "streaming", mode="neural")
    rows.append(["`streaming`, neural mode", *live(), *live(exact_gradient=True)])
    return table(
        ["Layer", "Norm: median; largest", "Steps that help", "With `exact_gradient`", "Steps that help"], rows
    )


SPEED = {"training": training}
QUALITY = {"gradients": gradients}
