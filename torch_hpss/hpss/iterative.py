"""HPSS by smoothness, under the constraint that the parts add up (Ono, Miyamoto, Tachibana and others)."""

from typing import Any

from torch import Tensor

from ..kernels import fused
from ..ops import checks
from ..ops.checks import HPSSError, Pair, Scalar
from ..ops.layer import Separation
from ..ops.levels import FREQ, TIME, compress, drop_padding, energy, widen
from ..ops.masks import amplitude_share, power_share
from ..ops.neighbours import neighbour_sum
from ..ops.settings import POWER, WEIGHT, Learnable, Settings
from ..ops.stft import STFT
from ..ops.unroll import Unroll
from ..ops.windows import Window
from .masking import MaskingSeparator, apply_masks, level_spectrogram

FORMS = ("root", "blog")
N_ITER, WEIGHTS, MASK_POWER = 10, (1.0, 0.95), 1.5
_TINY = 1e-22  # keeps the update's gradient, which goes as its -3/2 power, inside float32


@fused
def neighbour_share(harmonic: Tensor, percussive: Tensor, root: Tensor, ratio: Scalar) -> tuple[Tensor, Tensor]:
    """One update of the magnitudes' square roots: give each bin to the part whose neighbours are stronger.

    `ratio` is the percussive weight over the harmonic one.
    """
    along_time = neighbour_sum(harmonic, TIME)
    along_freq = ratio * neighbour_sum(percussive, FREQ)
    scale = root / (along_time * along_time + along_freq * along_freq + _TINY).sqrt()
    return along_time * scale, along_freq * scale


def _blog_share(harmonic: Tensor, percussive: Tensor, total: Tensor, ratio: Scalar) -> tuple[Tensor, Tensor]:
    """The same update on energies, without the neighbours' square roots."""
    mask = power_share(neighbour_sum(harmonic, TIME), ratio * neighbour_sum(percussive, FREQ), 2.0)
    return total * mask, total * (1 - mask)


def _harmonic_mask(
    energies: Tensor,
    start: list[Tensor] | None,
    frames: Tensor | None,
    *,
    n_iter: int,
    weights: tuple[Scalar, Scalar],
    power: Scalar,
    form: str,
    unroll: Unroll,
) -> Tensor:
    ratio = weights[1] / weights[0]
    if form == "blog":
        parts = (energies, energies) if start is None else (start[0], start[1])
        return power_share(*unroll.repeat(_blog_share, parts, n_iter, energies, ratio), power / 2)
    root = drop_padding(compress(energies, 0.5), frames)
    # An update sees only the ratio of the parts, so the whole input serves for half of it.
    parts = (root, root) if start is None else (compress(start[0], 0.5), compress(start[1], 0.5))
    return amplitude_share(*unroll.repeat(neighbour_share, parts, n_iter, root, ratio), power)


def _checked(n_iter: Any, form: Any, checkpoint: bool, grad_steps: int | None) -> dict[str, Any]:
    return {
        "n_iter": checks.iterations(n_iter),
        "form": checks.one_of("form", form, FORMS),
        "unroll": Unroll(checkpoint, grad_steps),
    }


def iterative_hpss(
    spectrogram: Tensor,
    *,
    n_iter: int = N_ITER,
    weights: Pair[Scalar] = WEIGHTS,
    power: Scalar = MASK_POWER,
    mask: bool = False,
    form: str = "root",
    init: tuple[Tensor, Tensor] | None = None,
    checkpoint: bool = False,
    grad_steps: int | None = None,
) -> Separation:
    """The functional form of `IterativeHPSS`.

    Args:
        spectrogram: Complex values or magnitudes, (..., freq, frames).
        n_iter, weights, power, form, checkpoint, grad_steps: As in `IterativeHPSS`.
        init: The harmonic and percussive spectrograms to start from. By default each is half the input.
        mask: Return the two masks, from 0 to 1, in place of the parts.

    Returns:
        `Separation(harmonic, percussive)`, each of the spectrogram's shape.

    Examples:
        >>> import torch, torch_hpss
        >>> spectrogram = torch.randn(1025, 50, dtype=torch.complex64)
        >>> torch_hpss.functional.iterative_hpss(spectrogram, n_iter=30).harmonic.shape
        torch.Size([1025, 50])
    """
    levelled, scale = level_spectrogram(spectrogram)
    if init is not None and (len(init) != 2 or any(part.shape != spectrogram.shape for part in init)):
        raise HPSSError(f"init must be two tensors of the spectrogram's shape {tuple(spectrogram.shape)}")
    harmonic = _harmonic_mask(
        energy(levelled),
        None if init is None else [energy(widen(part) / scale) for part in init],
        None,
        weights=checks.number_pair("weights", weights),
        power=checks.number("power", power),
        **_checked(n_iter, form, checkpoint, grad_steps),
    )
    return apply_masks(spectrogram, harmonic, None, mask)


class IterativeHPSS(MaskingSeparator):
    """Again and again, give each bin to the part whose neighbours are stronger: in time, or in frequency.

    Args:
        n_iter: Updates. Each lets a bin see one frame and one bin further.
        weights: (harmonic, percussive). Only their ratio matters, and the larger takes more.
        power: Exponent of the final mask. At 1 the parts have exactly the estimated magnitudes.
        form: "root" smooths the magnitudes' square roots, as the papers do; "blog" smooths the energies.
        n_fft, hop_length, win_length, window: The STFT, as in librosa. The default suits 44.1 kHz.
        checkpoint: Recompute updates in the backward pass rather than store them.
        grad_steps: Let gradients flow through only this many final updates.
        learnable: Which of "weights" and "power" to train.

    Returns:
        When called on a (..., time) waveform, `Separation(harmonic, percussive)`, each of that shape.

    Examples:
        >>> import torch, torch_hpss
        >>> harmonic, percussive = torch_hpss.IterativeHPSS(n_iter=20)(torch.randn(2, 16000))
        >>> harmonic.shape
        torch.Size([2, 16000])
    """

    def __init__(
        self,
        *,
        n_iter: int = N_ITER,
        weights: Pair[float] = WEIGHTS,
        power: float = MASK_POWER,
        form: str = "root",
        n_fft: int = 4096,
        hop_length: int | None = None,
        win_length: int | None = None,
        window: Window = "hann",
        checkpoint: bool = False,
        grad_steps: int | None = None,
        learnable: Learnable = False,
    ) -> None:
        super().__init__(STFT(n_fft, hop_length, win_length, window))
        self.options = _checked(n_iter, form, checkpoint, grad_steps)
        self.settings = Settings(
            learnable,
            weights=(checks.number_pair("weights", weights), WEIGHT),
            power=(checks.number("power", power), POWER),
        )

    @property
    def reach(self) -> int:
        return self.options["n_iter"]

    def estimate(self, energies: Tensor, frames: Tensor | None) -> tuple[Tensor, None]:
        return _harmonic_mask(energies, None, frames, **self.options, **self.settings()), None
