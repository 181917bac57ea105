"""What to train and from which weights, with the defaults that depend on that."""

from typing import Any

from ..hpss.learned import LearnedHPSS
from ..hpss.neural.layer import LATEST_VERSION, NeuralHPSS
from ..models.weights import Trainable, load_weights
from ..ops.checks import HPSSError
from ..runs.config import Config, TrainSection
from ..runs.files import digest
from ..runs.methods import method_in
from ..runs.outcome import UsageError

DEFAULT_VALIDATION = 0.2

_LEARNED = {"learning_rate": 3e-3, "warm_up": 0, "cool_down": 0.0}
_FINE_TUNING = {"learning_rate": 5e-4, "warm_up": 10, "cool_down": 0.5}
_FROM_SCRATCH = {"learning_rate": 3e-3, "warm_up": 20, "cool_down": 0.5}
_REMEMBERED = ("method", "from_scratch", "learning_rate", "batch_size")
_MAY_CHANGE = {"steps", "validate_every", "cool_down", "precision", "workers", "teacher"}
"""The teacher is known by its fingerprint instead."""


def settle(config: Config, resumed: dict[str, Any], *, has_teacher: bool = False, **flags: Any) -> TrainSection:
    """The config's `train` section under `flags`, with the method and the schedule filled in.

    `resumed` is the identity of the run that goes on, if one does. Flags that it was begun with need not be repeated.
    """
    unset = [key for key in _REMEMBERED if flags.get(key) is None and key not in config.train.model_fields_set]
    section = config.train.updated(**flags | {key: resumed.get(key) for key in unset})
    try:
        of_weights = method_in(section.weights) if section.weights else None
    except HPSSError as error:
        raise UsageError(str(error)) from error
    has_teacher = has_teacher or section.teacher is not None
    method = section.method or of_weights or ("neural" if has_teacher or config.method == "neural" else "learned")
    if has_teacher and section.corpus:
        raise UsageError("a teacher is for plain songs, and has no effect with train.corpus")
    if of_weights not in (None, method):
        raise UsageError(f"{section.weights}: these weights are for the method {of_weights!r} alone, not {method!r}")
    if section.weights and section.from_scratch:
        raise UsageError("training starts from a weights file or from scratch; give only one of them")
    if section.version and (method == "learned" or section.weights):
        raise UsageError(
            "train.version chooses a version of 'neural', and has no effect with 'learned' or with weights"
        )
    if method == "learned" and section.precision == "bfloat16":
        raise UsageError("train.precision: the method 'learned' trains in float32 alone")
    if method == "neural" and section.channels != TrainSection().channels:
        raise UsageError("train.channels has no effect on the method 'neural', whose size is fixed")
    for_stems = ("remix", "gain_db", "validation", "sample_rate") if section.corpus else ()
    if unused := [key for key in for_stems if getattr(section, key) != getattr(TrainSection(), key)]:
        raise UsageError(f"train.{unused[0]} is for songs with stems, and has no effect with train.corpus")
    defaults = _LEARNED if method == "learned" else _FROM_SCRATCH if section.from_scratch else _FINE_TUNING
    return section.updated(method=method, **{key: x for key, x in defaults.items() if getattr(section, key) is None})


def with_version(section: TrainSection, resumed: dict[str, Any]) -> TrainSection:
    """With the version of `neural` to train. `resumed` is the identity of the run that goes on, if one does.

    From scratch it is version 1, since a refiner learns far more cheaply behind a trained network.
    """
    if section.method == "learned" or section.weights or section.version:
        return section
    return section.updated(version=resumed.get("version") or (1 if section.from_scratch else LATEST_VERSION))


def starting_model(section: TrainSection, rate: int) -> Trainable:
    if section.weights:
        try:
            return load_weights(section.weights, sample_rate=rate).requires_grad_().train()
        except HPSSError as error:
            raise UsageError(str(error)) from error
    if section.method == "learned":
        return LearnedHPSS(sample_rate=rate, channels=section.channels, seed=section.seed)
    model = NeuralHPSS(sample_rate=rate, version=section.version, frozen=False)
    if section.from_scratch:
        for name, network in ({"network": model.network} | model._later_networks()).items():
            setattr(model, name, type(network)(section.seed))
    return model


def identity(section: TrainSection) -> dict[str, Any]:
    """The settings that a resumed run must share with its checkpoint. They hold no path, so a run can move."""
    settings = section.model_dump(mode="json", exclude=_MAY_CHANGE)
    settings["weights"] = section.weights and digest(section.weights)
    settings["validation"] = section.validation or DEFAULT_VALIDATION
    if section.corpus:
        settings["corpus"]["soundfonts"] = [path.name for path in section.corpus.soundfonts]
    return settings
