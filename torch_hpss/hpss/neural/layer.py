"""The default for produced music: two small trained networks. docs/model-card.md describes their weights."""

from collections.abc import Collection
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ...networks.frozen import FrozenNetwork
from ...networks.shipped import Shipped, with_shipped_weights
from ...ops import checks
from ...ops.checks import HPSSError, Scalar
from ...ops.layer import Separation
from ...ops.levels import FREQ, full_precision, narrow
from ...ops.parameters import WatchedNetwork, start_from
from ...ops.settings import POWER, WEIGHT, Learnable, Settings
from ...ops.stft import STFT, window_size
from ..masking import MaskingSeparator, apply_masks, level_spectrogram
from .estimate import Estimator, corrected, estimate_percussive, first_estimate, percussive_part, percussive_share
from .features import REACH as FEATURES_REACH
from .network import FRAME_GROUP, Network
from .network import REACH as NETWORK_REACH
from .refiner.network import FRAME_GROUP as REFINER_GROUP
from .refiner.network import REACH as REFINER_REACH
from .refiner.network import Refiner
from .stereo import as_pair, check_pair

WINDOW_SECONDS = 2048 / 44100
LATEST_VERSION = 2
_USUAL_PEAK = 256
"""Of the layer's own spectrograms, on which the networks' floors are far enough down."""


class NeuralHPSS(WatchedNetwork, MaskingSeparator):
    """Our best for produced music: two small networks, whose weights ship with the package.

    Drums and other unpitched percussion go to the percussive part, and all else, voices included, to the harmonic
    part. So on speech or a solo instrument the percussive part is empty; `MedianHPSS` finds their transients.
    Its results may improve between releases, unless `version` is given.

    Args:
        sample_rate: Sets the window. One set of weights serves every rate. If it is not given, 44,100 Hz is assumed,
            with a warning.
        weight: Multiplies the odds that a bin is percussive.
        power: Exponent of the odds. Above 1 the mask is harder.
        learnable: Which of "weight" and "power" to train.
        version: Which shipped weights to load; the newest if not given. Pin it when you train a model behind this
            layer, so that an upgrade leaves that model's input as it is. If it is not given, loading a whole state
            dict of version 1 makes the layer version 1.
        stereo: By default every row is a clip of its own, so `(2, time)` is two unrelated clips. If true, the
            waveform must be (..., 2, time), the left and the right channel of each clip. They are then separated
            together, which is a little better and takes twice as long. The commands do that for stereo files.
        frozen: If false, the networks' weights take gradients. Gradients reach the input either way.

    Returns:
        When called on a (..., time) waveform, `Separation(harmonic, percussive)`, each of that shape.

    Examples:
        >>> import torch, torch_hpss
        >>> harmonic, percussive = torch_hpss.NeuralHPSS(sample_rate=16000, version=1)(torch.randn(2, 16000))
        >>> harmonic.shape
        torch.Size([2, 16000])
    """

    sample_rate: int
    refiner: Refiner | None
    _is_pinned = False
    _set_aside: tuple[int, Refiner] | None = None
    """What it was before a state dict made it version 1."""
    _awaits_network = False
    """Whether a shard has brought a refiner's weights, and the first network's are still to come."""
    piece_bins = 3 * 2**20  # its context is long, and each piece repeats that

    def __init__(
        self,
        *,
        sample_rate: int | None = None,
        weight: float = 1.0,
        power: float = 1.0,
        learnable: Learnable = False,
        version: int | None = None,
        frozen: bool = True,
        stereo: bool = False,
    ) -> None:
        rate = checks.rate_or_assumed(sample_rate, 44100, "NeuralHPSS")
        super().__init__(STFT(window_size(WINDOW_SECONDS, rate)))
        self.sample_rate = rate
        self.version = LATEST_VERSION if version is None else checks.check_int("version", version, 1, LATEST_VERSION)
        self._is_pinned = version is not None
        if stereo:
            self.axes = ("channel", "time")
        self.network = Network(seed=None).requires_grad_(not frozen)
        self.register_module("refiner", Refiner(seed=None).requires_grad_(not frozen) if self.version > 1 else None)
        self.settings = Settings(
            learnable, weight=(checks.number("weight", weight), WEIGHT), power=(checks.number("power", power), POWER)
        )
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Restore the shipped weights, and the constructor's settings. Call it after `to_empty`."""
        for network, weights in self._shipped():
            start_from(network, weights, pretrained=True)
        self.settings.reset_parameters()

    def _shipped(self) -> list[tuple[nn.Module, Shipped]]:
        """Each network with its shipped weights. Version 2 has the first network of version 1."""
        second = [] if self.refiner is None else [(self.refiner, Shipped("refiner", self.version))]
        return [(self.network, Shipped("neural", 1)), *second]

    @property
    def stereo(self) -> bool:
        return len(self.axes) == 2

    @property
    def reach(self) -> int:
        return FEATURES_REACH + NETWORK_REACH + (0 if self.refiner is None else REFINER_REACH)

    @property
    def stride(self) -> int:
        return (FRAME_GROUP if self.refiner is None else REFINER_GROUP) * self.stft.hop_length

    def extra_repr(self) -> str:
        return f"{self.stft}, version={self.version}{', stereo=True' * self.stereo}"

    def prepare(self, waveform: Tensor, lengths: Tensor | list[int] | None) -> tuple[Tensor, Tensor, Tensor | None]:
        if self.stereo:
            checks.check_waveform(waveform)
            check_pair("waveform", waveform, ("time",))
        self.check_weights()
        return super().prepare(waveform, lengths)

    def separate(self, signal: Tensor, lengths: Tensor | None) -> tuple[Tensor, ...]:
        each_alone = super().separate
        if not self.stereo:
            return each_alone(signal, lengths)
        harmonic = as_pair(lambda channels: each_alone(channels, lengths)[0], signal, -2)
        return harmonic, signal - harmonic

    def masks_of(self, signal: Tensor, spectrogram: Tensor, lengths: Tensor | None) -> tuple[Tensor, None]:
        return 1 - percussive_share(spectrogram, self._estimator(lengths), self.stereo), None

    def parts_of(self, signal: Tensor, spectrogram: Tensor, lengths: Tensor | None) -> list[Tensor]:
        mask, correction = self._estimator(lengths)(spectrogram)
        return [corrected(spectrogram, 1 - mask, -correction)]

    def spectrograms(self, waveform: Tensor, lengths: Tensor | list[int] | None = None) -> Separation:
        signal, scale, ends = self.prepare(waveform, lengths)
        with full_precision(signal):
            spectrogram = self.stft.forward(signal, self.stft.frames(ends))
            percussive = percussive_part(spectrogram, self._estimator(ends), self.stereo)
        return Separation((spectrogram - percussive) * scale.unsqueeze(-1), percussive * scale.unsqueeze(-1))

    def _estimator(self, lengths: Tensor | None) -> Estimator:
        frames = self.stft.frames(lengths)
        return partial(
            estimate_percussive, network=self.network, refiner=self.refiner, frames=frames, **self.settings()
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "refiner"):  # a release that had only version 1 pickled it without
            self.register_module("refiner", None)

    @property
    def _version(self) -> int:  # type: ignore[override]
        """torch stores this in a state dict's metadata. There, 1 is what releases that stored no version left."""
        return self.version + 1

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        keys = [key.removeprefix(prefix) for key in state_dict if key.startswith(prefix)]
        self._follow_checkpoint(keys, metadata.get("version", 1) - 1)
        super()._load_from_state_dict(state_dict, prefix, metadata, *rest)
        if self.refiner is None:  # torch passes over the keys of a submodule that is None
            unexpected_keys = rest[2]
            unexpected_keys += [key for key in state_dict if key.startswith(f"{prefix}refiner.")]

    @property
    def _is_hf_initialized(self) -> bool:
        """transformers loads parameters one by one, marks them, and then asks this. See `Restorable`."""
        marked = [name for name, x in self.named_parameters() if getattr(x, "_is_hf_initialized", False)]
        self._follow_checkpoint(marked, 0)
        return True

    @_is_hf_initialized.setter
    def _is_hf_initialized(self, _: bool) -> None:
        pass

    def _follow_checkpoint(self, keys: Collection[str], stored: int) -> None:
        """Take a checkpoint's version, so that a model behind this layer gets its usual input.

        Where none is `stored`, the whole first network with no refiner is taken for version 1. It may yet turn out to
        be a shard of a later version, so the refiner is only set aside.
        """
        held = {key.partition(".")[0] for key in keys}
        has_network = all(f"network.{name}" in keys for name, _ in self.network.named_parameters())
        is_version_1 = stored == 1 if stored else has_network and not self._awaits_network
        self._awaits_network = not has_network and ("refiner" in held or self._awaits_network)
        if self._is_pinned:
            return
        if "refiner" in held and self._set_aside:
            (self.version, refiner), self._set_aside = self._set_aside, None
            self.refiner = refiner.to(next(self.network.parameters()))
        elif is_version_1 and held & {"network", "refiner"} == {"network"} and self.refiner is not None:
            self._set_aside, self.version, self.refiner = (self.version, self.refiner), 1, None


def neural_hpss(
    spectrogram: Tensor,
    *,
    sample_rate: int | None = None,
    weight: Scalar = 1.0,
    power: Scalar = 1.0,
    version: int | None = None,
    model: NeuralHPSS | None = None,
    mask: bool = False,
    stereo: bool = False,
) -> Separation:
    """The functional form of `NeuralHPSS`.

    Args:
        spectrogram: (..., freq, frames), from a Hann window of about 46 ms (2048 samples at 44.1 kHz) and a hop of
            a quarter of it. Magnitudes work, but separate less well than complex values, as the refiner needs phases.
        sample_rate: Only to check the window's length. If it is not given, 44,100 Hz is assumed, with a warning.
        weight, power, version: As in `NeuralHPSS`.
        model: A layer whose networks to use in place of the shipped ones. Its rate replaces `sample_rate`.
        mask: Return each part's share of the magnitude in place of the parts.
        stereo: Take a complex (..., 2, freq, frames) as a left and a right channel, as `NeuralHPSS` does.

    Returns:
        `Separation(harmonic, percussive)`, each of the spectrogram's shape.

    Examples:
        >>> import torch, torch_hpss
        >>> spectrogram = torch.randn(1025, 50, dtype=torch.complex64)
        >>> torch_hpss.functional.neural_hpss(spectrogram, sample_rate=44100).harmonic.shape
        torch.Size([1025, 50])
    """
    levelled, scale = level_spectrogram(spectrogram)
    if stereo:
        check_pair("spectrogram", spectrogram, ("freq", "frames"))
        if not spectrogram.is_complex():
            raise HPSSError("stereo=True needs a complex spectrogram, as mid and side cannot be made from magnitudes")
        levelled, scale = levelled * (scale / (shared := scale.amax(-3, keepdim=True))), shared
    if model is not None:
        checks.refuse_unused({"version": version}, "with a model")
    rate = checks.rate_or_assumed(sample_rate, 44100, "neural_hpss") if model is None else model.sample_rate
    check_window(spectrogram, rate)
    layer = shipped_layer(44100, version).on_device_of(spectrogram) if model is None else model
    layer.check_weights()
    weight, power = checks.number("weight", weight), checks.number("power", power)
    if levelled.is_complex():
        estimate = partial(estimate_percussive, refiner=layer.refiner)
    else:  # the refiner works on waveforms, which need phases
        estimate = partial(first_estimate, has_phase=0.0)
    estimate = partial(estimate, network=layer.network, weight=weight, power=power)
    return split_spectrogram(spectrogram, levelled, scale, estimate, mask=mask, stereo=stereo)


def check_window(spectrogram: Tensor, sample_rate: int) -> None:
    if not 0.85 < (size := 2 * (spectrogram.shape[FREQ] - 1)) / (WINDOW_SECONDS * sample_rate) < 1.15:
        raise HPSSError(
            f"spectrogram comes from a window of {size} samples, but at a sample_rate of {sample_rate} the network "
            f"needs about {window_size(WINDOW_SECONDS, sample_rate)}"
        )


def split_spectrogram(
    spectrogram: Tensor, levelled: Tensor, scale: Tensor, estimate: Estimator, *, mask: bool, stereo: bool = False
) -> Separation:
    """What a network's functional form returns. `levelled` and `scale` are from `level_spectrogram`."""
    with full_precision(spectrogram):
        if not levelled.is_complex():
            shares, _ = estimate(torch.complex(levelled, torch.zeros_like(levelled)))
            return apply_masks(spectrogram, 1 - shares, None, mask)
        levelled, scale = levelled * _USUAL_PEAK, scale / _USUAL_PEAK
        if mask:
            return apply_masks(spectrogram, 1 - percussive_share(levelled, estimate, stereo), None, mask)
        percussive = narrow(percussive_part(levelled, estimate, stereo) * scale, spectrogram.dtype)
    return Separation(spectrogram - percussive, percussive)


def shipped_layer(sample_rate: int, version: int | None = None) -> FrozenNetwork[NeuralHPSS]:
    """A `NeuralHPSS` for other methods to use."""
    return FrozenNetwork(
        _layer, max(sample_rate, checks.MIN_SAMPLE_RATE), LATEST_VERSION if version is None else version
    )


def _layer(sample_rate: int, version: int | None) -> NeuralHPSS:
    """Pickles name this function. Those with a `version` of `None` are from the releases that had only version 1."""
    layer = NeuralHPSS(sample_rate=sample_rate, version=1 if version is None else version)
    for network, weights in layer._shipped():
        with_shipped_weights(network, weights.name, weights.version)
    return layer
