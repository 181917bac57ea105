"""What the modules that run a user's separator share."""

from typing import Any

from ..hpss.median import MedianHPSS
from ..hpss.resampled import at_rate
from ..ops import checks
from ..ops.checks import HPSSError
from ..ops.layer import Separator


def given_layer(layer: Any) -> Separator:
    """`median` by default, since `neural` finds drums and gives an empty percussive part where there are none."""
    if layer is None:
        return MedianHPSS()
    if not isinstance(layer, Separator):
        hint = "the layer comes first, and `None` means `median`"
        if isinstance(layer, str) and "." not in layer:
            hint = f"use torch_hpss.create({layer!r}, sample_rate=...)"
        elif callable(layer):
            hint = "give an instance" if isinstance(layer, type) else "use torch_hpss.wrap"
        raise HPSSError(f"layer must be one of our layers, got {type(layer).__name__}; {hint}")
    return layer


def layer_and_rate(layer: Any, sample_rate: Any, user: str) -> tuple[Separator, int]:
    """A layer that was made for another rate gets resampled audio."""
    layer = given_layer(layer)
    if sample_rate is None and layer.sample_rate is None:
        raise HPSSError(f"{user} needs sample_rate, as its {type(layer).__name__} does not know the audio's rate")
    rate = checks.rate(layer.sample_rate if sample_rate is None else sample_rate)
    return at_rate(layer, rate), rate
