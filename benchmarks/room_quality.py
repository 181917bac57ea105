"""Two-microphone quality: the real songs through rooms."""

from statistics import fmean
from typing import Any

import torch
import yaml

from torch_hpss import create
from torch_hpss.data.datasets import find_songs
from torch_hpss.runs.config import RoomSection
from torch_hpss.runs.room import Room

from .harness import ROOT, Setup, table

_PAPER = {1: (7.58, 8.29), 5: (7.31, 10.87), 15: (7.19, 11.29)}


def _reference_room(setup: Setup, **others: Any) -> dict[str, Any]:
    return {"responses": [setup.folder("rooms") / name for name in ("050.wav", "130.wav")], **others}


def _improvements(setup: Setup, methods: list[Any], room: dict[str, Any], **options: Any) -> dict[str, float]:
    results = setup.evaluate(config={"methods": methods, "evaluate": {"room": room, "ideal_mask": False}}, **options)
    del results["scaled mixture"]
    return {label: fmean(part["SDRi"] for part in result["scores"].values()) for label, result in results.items()}


def _listed(config: str) -> list[Any]:
    return list(yaml.safe_load((ROOT / "configs" / config).read_text())["methods"])


def rooms(setup: Setup) -> str:
    names, reference = ["array", "tfmbss", "auxiva", "tfmbss-joint", "ilrma"], _reference_room(setup)
    places = {
        "Reference room": reference,
        "Sources exchanged": {"responses": reference["responses"][::-1]},
        "400 ms, 8 cm, 70° and 150°": {"reverberation": 0.4, "spacing": 0.08, "angles": (70, 150), "distance": 1.5},
        "200 ms, 4 cm, 110° and 30°": {
            "size": (5, 4.6, 2.6),
            "reverberation": 0.2,
            "spacing": 0.04,
            "angles": (110, 30),
            "distance": 1.5,
        },
    }
    columns = [_improvements(setup, names, room) for room in places.values()]
    return table(["Method", *places], ([f"`{name}`", *(column[name] for column in columns)] for name in names))


def departures(setup: Setup) -> str:
    printed = {"mask": "exclusive-paper", "n_iter": 150}
    steps = {
        "Exclusive mask as printed, 150 iterations": ("tfmbss", printed),
        "The mask sees W x and not z": ("tfmbss", printed | {"mask_input": "estimate"}),
        "And a variance mask with medians inside, 40 iterations at alpha 1": (
            "tfmbss",
            {"init": "identity", "reassign": False, "mu1": 1, "mu2": 1, "smoothing": 0.75},
        ),
        "And half the step sizes, with smoothing 0.9": (
            "tfmbss",
            {"init": "identity", "reassign": False},
        ),
        "And a start from HPSS": ("tfmbss", {"reassign": False}),
        "And reassignment: the default": ("tfmbss", {}),
        "For comparison, `tfmbss-joint` with reassignment": ("tfmbss-joint", {"reassign": True}),
        "For comparison, `auxiva` with reassignment": ("auxiva", {"reassign": True}),
    }
    listed = [{"name": name, "label": label, "options": options} for label, (name, options) in steps.items()]
    gains = _improvements(setup, listed, _reference_room(setup))
    room = Room(RoomSection(**_reference_room(setup)))
    x = room.record(find_songs(setup.folder("songs"))[0].open(room.section.sample_rate)).mixture.read()

    def unrest(name: str, options: dict[str, Any]) -> float:
        layers = [create(name, sample_rate=16000, **options | {"n_iter": n_iter}) for n_iter in (146, 150)]
        return float(
            10 * torch.log10((layers[0](x).harmonic - layers[1](x).harmonic).square().sum() / x.square().sum())
        )

    rows = ([label, gains[label], f"{unrest(*step):.0f}"] for label, step in steps.items())
    return table(["Setting", "SDR improvement (dB)", "Unrest (dB)"], rows)


def comparison(setup: Setup) -> str:
    listed = [m for m in _listed("tfmbss-comparison.yaml") if isinstance(m, dict)]
    paper = {"joint as printed": _PAPER[1][0], "exclusive as printed": _PAPER[15][1]}
    results = _improvements(setup, listed, _reference_room(setup))
    return table(["Method", "Ours", "The paper"], ([k, v, paper.get(k, "")] for k, v in results.items()))


def _shortened(config: str, grid: dict[str, list[Any]]) -> list[Any]:
    """A paper's experiment on fewer grid points, with 150 iterations."""
    return [m | {"grid": grid, "options": m["options"] | {"n_iter": 150}} for m in _listed(config)]


def inner_iterations(setup: Setup) -> str:
    listed = _shortened("tfmbss-inner-iterations.yaml", {"mask_options.n_iter": list(_PAPER)})
    results, rows = _improvements(setup, listed, _reference_room(setup)), []
    for n, paper in _PAPER.items():
        ours = [results[f"{mask} mask_options.n_iter={n}"] for mask in ("joint", "exclusive")]
        rows.append([n, ours[0], paper[0], ours[1], paper[1]])
    return table(["Inner iterations", "Joint", "The paper", "Exclusive", "The paper"], rows)


def smoothing(setup: Setup) -> str:
    values, room = [0, 0.75, 0.95], _reference_room(setup, convergence_every=15)
    results = _improvements(
        setup, _shortened("tfmbss-smoothing.yaml", {"smoothing": values}), room, keep="convergence.png"
    )
    rows = (
        [str(value), *(results[f"{mask} smoothing={value}"] for mask in ("joint", "exclusive"))] for value in values
    )
    return table(["Smoothing", "Joint", "Exclusive"], rows)


TABLES = {
    "rooms": rooms,
    "departures": departures,
    "comparison": comparison,
    "inner-iterations": inner_iterations,
    "smoothing": smoothing,
}
