"""The default for produced music: a small trained network. docs/model-card.md describes its weights."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...kernels.formulas import fused
from ...networks.frozen import FrozenNetwork
from ...networks.shipped import Shipped, with_shipped_weights
from ...ops import checks
from ...ops.checks import HPSSError, Scalar
from ...ops.layer import Separation
from ...ops.levels import FLOOR, FREQ, drop_padding, energy, full_precision, narrow, scaled
from ...ops.parameters import start_from
from ...ops.settings import POWER, WEIGHT, Learnable, Settings
from ...ops.stft import STFT, real_ends, window_size
from ..masking import MaskingSeparator, apply_masks, level_spectrogram
from .features import ALONG_FREQ, ALONG_TIME, BINS, CUES, SINGLE_BINS, Bands, Complex, describe, hop_rotation
from .features import REACH as FEATURES_REACH
from .network import FRAME_GROUP, Network
from .network import REACH as NETWORK_REACH

WINDOW_SECONDS = 2048 / 44100
LATEST_VERSION = 1


def estimate_percussive(
    spectrogram: Tensor,
    network: Network,
    frames: Tensor | None = None,
    *,
    weight: Scalar = 1.0,
    power: Scalar = 1.0,
    has_phase: Scalar = 1.0,
    precision: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    """A mask, (..., freq, frames), and a complex correction for its lowest bins.

    The percussive part is the masked spectrogram plus the correction. A mask alone cannot part a kick from a bass
    note in the same bin; the correction is a filter over the bin's neighbours, which can.
    """
    *batch, bins, count = spectrogram.shape
    rows = spectrogram.mT.reshape(math.prod(batch), count, bins)
    x = Complex(*(pad(part, (0, BINS - bins)).contiguous() for part in (rows.real, rows.imag)))
    frames = None if frames is None else frames.expand(*batch, 1, 1).reshape(-1, 1, 1)
    bands = Bands(x.real)
    features, cues = describe(x, bands, frames, has_phase)
    by_band, taps = (output.to(features.dtype) for output in network(features.to(precision or features.dtype), frames))
    offset, *slopes = by_band.unbind(-1)
    by_bin = _weighed_cues(bands.spread(offset), *map(bands.spread, slopes), *cues)
    odds = torch.cat([offset[..., :SINGLE_BINS], by_bin], ALONG_FREQ)
    mask = torch.sigmoid((odds + (weight.log() if isinstance(weight, Tensor) else math.log(weight))) * power)
    low = mask[..., :SINGLE_BINS]
    doubt = 4 * low * (1 - low)  # a bin given wholly to one part needs no filter
    correction = real_ends(torch.complex(*_filtered(x, taps).scaled(doubt * has_phase).lowest(bins)), 2 * (bins - 1))
    if bins > BINS:  # above 22 kHz, the highest mask goes on
        mask = torch.cat([mask, mask[..., -1:].expand(-1, -1, bins - BINS)], ALONG_FREQ)
    return mask[..., :bins].reshape(*batch, count, bins).mT, correction.reshape(*batch, *correction.shape[1:]).mT


@fused
def _weighed_cues(odds: Tensor, *slopes_then_cues: Tensor) -> Tensor:
    for slope, cue in zip(slopes_then_cues[:CUES], slopes_then_cues[CUES:]):
        odds = torch.addcmul(odds, slope, cue)
    return odds


def _filtered(x: Complex, taps: Tensor) -> Complex:
    """The single bins of `x` through the network's filter."""
    wider, x = x.lowest(SINGLE_BINS + 1), x.lowest(SINGLE_BINS)
    rotation = hop_rotation(x.real)
    above, below = (shifted.lowest(SINGLE_BINS) for shifted in wider.shifts(ALONG_FREQ, 1, -1))
    following, previous = x.shifts(ALONG_TIME, 1, -1)
    neighbours = [above, below, following.against(rotation), previous.times(rotation)]
    *weights, own = taps.unbind(-1)
    real, imag = -own * x.imag, own * x.real
    for neighbour, tap in zip(neighbours, map(Complex, weights[::2], weights[1::2])):
        term = neighbour.times(tap)
        real, imag = real + term.real, imag + term.imag
    return Complex(real, imag)


def corrected(spectrogram: Tensor, mask: Tensor, correction: Tensor) -> Tensor:
    """The part that a mask and its correction describe."""
    part = scaled(spectrogram.mT, mask.mT)  # frame by frame, so that the gradient keeps the memory layout
    if part.shape[-1] <= SINGLE_BINS:
        return (part + correction.mT).mT
    return torch.cat([part[..., :SINGLE_BINS] + correction.mT, part[..., SINGLE_BINS:]], -1).mT


def _magnitude_share(spectrogram: Tensor, mask: Tensor, correction: Tensor) -> Tensor:
    """|P| / (|H| + |P|), which is the mask itself wherever there is no correction."""
    low, low_mask = spectrogram[..., :SINGLE_BINS, :], mask[..., :SINGLE_BINS, :]
    percussive = low * low_mask + correction
    own, other = ((energy(part) + FLOOR**0.75).sqrt() for part in (percussive, low - percussive))
    return torch.cat([(own / (own + other)).mT, mask[..., SINGLE_BINS:, :].mT], -1).mT


class NeuralHPSS(MaskingSeparator):
    """Our best for produced music: a network of a million weights, which ship with the package.

    Drums and other unpitched percussion go to the percussive part, and all else, voices included, to the harmonic
    part. Its results may improve between releases, unless `version` is given.

    Args:
        sample_rate: Sets the window. One set of weights serves every rate. If it is not given, 44,100 Hz is assumed,
            with a warning.
        weight: Multiplies the odds that a bin is percussive.
        power: Exponent of the odds. Above 1 the mask is harder.
        learnable: Which of "weight" and "power" to train.
        version: Which shipped weights to load; the newest if not given. Pin it when you train a model behind this
            layer, so that an upgrade leaves that model's input as it is.
        frozen: If false, the network's weights take gradients. Gradients reach the input either way.

    Returns:
        When called on a (..., time) waveform, `Separation(harmonic, percussive)`, each of that shape.

    Examples:
        >>> import torch, torch_hpss
        >>> harmonic, percussive = torch_hpss.NeuralHPSS(sample_rate=16000, version=1)(torch.randn(2, 16000))
        >>> harmonic.shape
        torch.Size([2, 16000])
    """

    sample_rate: int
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
    ) -> None:
        rate = checks.rate_or_assumed(sample_rate, 44100, "NeuralHPSS")
        super().__init__(STFT(window_size(WINDOW_SECONDS, rate)))
        self.sample_rate = rate
        self.version = LATEST_VERSION if version is None else checks.check_int("version", version, 1, LATEST_VERSION)
        self.network = Network(seed=None).requires_grad_(not frozen)
        self.settings = Settings(
            learnable, weight=(checks.number("weight", weight), WEIGHT), power=(checks.number("power", power), POWER)
        )
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Restore the shipped weights, and the constructor's settings. Call it after `to_empty`."""
        start_from(self.network, Shipped("neural", self.version), pretrained=True)
        self.settings.reset_parameters()

    @property
    def reach(self) -> int:
        return FEATURES_REACH + NETWORK_REACH

    @property
    def stride(self) -> int:
        return FRAME_GROUP * self.stft.hop_length

    def extra_repr(self) -> str:
        return f"{self.stft}, version={self.version}"

    def masks_of(self, signal: Tensor, spectrogram: Tensor, lengths: Tensor | None) -> tuple[Tensor, None]:
        estimate = estimate_percussive(spectrogram, self.network, self.stft.frames(lengths), **self.settings())
        return 1 - _magnitude_share(spectrogram, *estimate), None

    def parts_of(self, signal: Tensor, spectrogram: Tensor, lengths: Tensor | None) -> list[Tensor]:
        frames = self.stft.frames(lengths)
        mask, correction = estimate_percussive(spectrogram, self.network, frames, **self.settings())
        return [corrected(spectrogram, 1 - mask, -drop_padding(correction, frames))]

    def spectrograms(self, waveform: Tensor, lengths: Tensor | list[int] | None = None) -> Separation:
        signal, scale, ends = self.prepare(waveform, lengths)
        with full_precision(signal):
            spectrogram = self.stft.forward(signal, self.stft.frames(ends))
            (harmonic,) = self.parts_of(signal, spectrogram, ends)
        return Separation(harmonic * scale.unsqueeze(-1), (spectrogram - harmonic) * scale.unsqueeze(-1))


def neural_hpss(
    spectrogram: Tensor,
    *,
    sample_rate: int | None = None,
    weight: Scalar = 1.0,
    power: Scalar = 1.0,
    version: int | None = None,
    model: NeuralHPSS | None = None,
    mask: bool = False,
) -> Separation:
    """The functional form of `NeuralHPSS`.

    Args:
        spectrogram: (..., freq, frames), from a Hann window of about 46 ms (2048 samples at 44.1 kHz) and a hop of
            a quarter of it. Magnitudes work, but separate less well than complex values.
        sample_rate: Only to check the window's length. If it is not given, 44,100 Hz is assumed, with a warning.
        weight, power, version: As in `NeuralHPSS`.
        model: A layer whose network to use in place of the shipped one. Its rate replaces `sample_rate`.
        mask: Return each part's share of the magnitude in place of the parts.

    Returns:
        `Separation(harmonic, percussive)`, each of the spectrogram's shape.

    Examples:
        >>> import torch, torch_hpss
        >>> spectrogram = torch.randn(1025, 50, dtype=torch.complex64)
        >>> torch_hpss.functional.neural_hpss(spectrogram, sample_rate=44100).harmonic.shape
        torch.Size([1025, 50])
    """
    levelled, scale = level_spectrogram(spectrogram)
    if model is not None:
        checks.refuse_unused({"version": version}, "with a model")
    rate = checks.rate_or_assumed(sample_rate, 44100, "neural_hpss") if model is None else model.sample_rate
    if not 0.85 < (size := 2 * (spectrogram.shape[FREQ] - 1)) / (WINDOW_SECONDS * rate) < 1.15:
        raise HPSSError(
            f"spectrogram comes from a window of {size} samples, but at a sample_rate of {rate} the network needs "
            f"about {window_size(WINDOW_SECONDS, rate)}"
        )
    network = (shipped_layer(44100, version).on_device_of(spectrogram) if model is None else model).network
    weight, power = checks.number("weight", weight), checks.number("power", power)
    with full_precision(spectrogram):
        x = levelled if levelled.is_complex() else torch.complex(levelled, torch.zeros_like(levelled))
        shares, correction = estimate_percussive(
            x, network, weight=weight, power=power, has_phase=float(levelled.is_complex())
        )
    if not levelled.is_complex():
        return apply_masks(spectrogram, 1 - shares, None, mask)
    if mask:
        return apply_masks(spectrogram, 1 - _magnitude_share(x, shares, correction), None, mask)
    percussive = narrow(corrected(x, shares, correction) * scale, spectrogram.dtype)
    return Separation(spectrogram - percussive, percussive)


def shipped_layer(sample_rate: int, version: int | None = None) -> FrozenNetwork[NeuralHPSS]:
    """A `NeuralHPSS` for other methods to use."""
    return FrozenNetwork(_layer, max(sample_rate, checks.MIN_SAMPLE_RATE), version)


def _layer(sample_rate: int, version: int | None) -> NeuralHPSS:
    layer = NeuralHPSS(sample_rate=sample_rate, version=version)
    with_shipped_weights(layer.network, "neural", layer.version)
    return layer
