"""Where the modules of earlier releases are now, so that their imports and their pickles keep working."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any


def _each(old: str, new: str, names: str) -> dict[str, str]:
    return {f"{old}.{name}": f"{new}.{name}" for name in names.split()}


MODULES = {
    "data": "audio",
    **_each("data", "audio", "containers discovery ffmpeg libsndfile reading resampling sources writing"),
    **_each("data.containers", "audio.containers", "flac layout mp3 ogg pcm video"),
    **_each("data", "datasets", "annotation_files annotations catalogues demo estimates fitting parts rooms"),
    **_each("data", "formats", "manifest midi text"),
    **_each("runs", "jobs.evaluation", "room scoring trials"),
    "audio.containers.window": "formats.window",
    "bss.array": "bss.array.layer",
    "bss.array_updates": "bss.array.updates",
    "bss.label_features": "bss.array.label_features",
    "bss.label_network": "bss.array.label_network",
    "bss.mask_table": "bss.tfmbss.mask_table",
    "bss.masks": "bss.tfmbss.masks",
    "bss.pair_steps": "bss.tfmbss.pair_steps",
    "bss.tfmbss": "bss.tfmbss.layer",
    "data.containers.window": "formats.window",
    "data.datasets": "datasets.songs",
    "data.stem_names": "datasets.stem_names",
    "data.weights": "models.weights",
    "hpss.neural": "hpss.neural.layer",
    "hpss.neural_blocks": "networks.blocks",
    "hpss.neural_features": "hpss.neural.features",
    "hpss.neural_network": "hpss.neural.network",
    "hpss.streaming": "hpss.streaming.layer",
    "hpss.streaming_masks": "hpss.streaming.masks",
    "jobs.evaluation_run": "jobs.evaluation.job",
    "jobs.separation.job": "jobs.separation",
    "runs.contenders": "jobs.evaluation.candidates",
    "training.synthesis.dice": "training.synthesis.rng",
    "weights": "networks.shipped",
    "weights.helpers": "networks.frozen",
}
RENAMED = {"Contender": "Candidate", "Dice": "Rng", "Helper": "FrozenNetwork", "choose_contenders": "choose_candidates"}
RENAMED |= {"_Stream": "FirstStream"}
"""Within those modules."""
APART = {"NeuralMask": "bss.tfmbss.guided_mask"}
"""Names that did not move with the rest of their module."""


def keep_old_names() -> None:
    """Make each old name a module that forwards to the new one. That is imported only when something is asked of it."""
    for old, new in MODULES.items():  # a package comes before its modules
        name = f"{__package__}.{old}"
        # A module that became a package forwards what the package lacks.
        module = import_module(name) if new.startswith(f"{old}.") else sys.modules.setdefault(name, ModuleType(name))
        vars(module)["__getattr__"] = partial(_forward, new)
        parent, _, own_name = name.rpartition(".")
        if old.count(".") < 2 or parent in sys.modules:  # a deeper one would bring in the packages for files
            setattr(import_module(parent), own_name, module)


def _forward(new: str, name: str) -> Any:
    if name.startswith("__"):  # what tools ask of every module
        raise AttributeError(name)
    return getattr(import_module(f"{__package__}.{APART.get(name, new)}"), RENAMED.get(name, name))
