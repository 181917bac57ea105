"""HPSS by one pass of a linear two-dimensional filter over the spectrogram."""

from torch import Tensor

from ..ops import checks
from ..ops.checks import Pair, Scalar
from ..ops.damping import damped_in_silence
from ..ops.layer import Separation
from ..ops.levels import FREQ, TIME, compress, energy
from ..ops.masks import power_share
from ..ops.neighbours import moving_average
from ..ops.settings import POWER, Learnable, Settings, Span
from ..ops.stft import STFT
from ..ops.windows import Window
from .masking import MaskingSeparator, apply_masks, level_spectrogram

KERNEL_SIZE, GAMMA, MASK_POWER = (17, 31), 0.25, 2.0


def _harmonic_mask(
    energies: Tensor, frames: Tensor | None, kernel_size: tuple[int, int], exact: bool, *, gamma: Scalar, power: Scalar
) -> Tensor:
    level = compress(energies if exact else damped_in_silence(energies, frames), gamma)
    harmonic = moving_average(level, kernel_size[0], TIME, frames)
    percussive = moving_average(level, kernel_size[1], FREQ)
    return power_share(harmonic, percussive, power / gamma)


def filter_hpss(
    spectrogram: Tensor,
    *,
    kernel_size: Pair[int] = KERNEL_SIZE,
    gamma: Scalar = GAMMA,
    power: Scalar = MASK_POWER,
    mask: bool = False,
    exact_gradient: bool = False,
) -> Separation:
    """The functional form of `FilterHPSS`.

    Args:
        spectrogram: Complex values or magnitudes, (..., freq, frames).
        kernel_size, gamma, power, exact_gradient: As in `FilterHPSS`.
        mask: Return the two masks, from 0 to 1, in place of the parts.

    Returns:
        `Separation(harmonic, percussive)`, each of the spectrogram's shape.

    Examples:
        >>> import torch, torch_hpss
        >>> spectrogram = torch.randn(1025, 50, dtype=torch.complex64)
        >>> torch_hpss.functional.filter_hpss(spectrogram).harmonic.shape
        torch.Size([1025, 50])
    """
    harmonic = _harmonic_mask(
        energy(level_spectrogram(spectrogram)[0]),
        None,
        checks.check_int_pair("kernel_size", kernel_size),
        exact_gradient,
        gamma=checks.number("gamma", gamma, high=2.0),
        power=checks.number("power", power),
    )
    return apply_masks(spectrogram, harmonic, None, mask)


class FilterHPSS(MaskingSeparator):
    """Low-pass the spectrogram along time for the harmonic part, and along frequency for the percussive part.

    Args:
        kernel_size: Frames and bins of the two moving averages.
        gamma: The exponent that compresses the magnitudes before filtering.
        power: Exponent of the mask, on the estimated magnitudes.
        n_fft, hop_length, win_length, window: The STFT, as in librosa. The default suits 44.1 kHz.
        exact_gradient: Do not damp the gradient in nearly silent frames.
        learnable: Which of "gamma" and "power" to train.

    Returns:
        When called on a (..., time) waveform, `Separation(harmonic, percussive)`, each of that shape.

    Examples:
        >>> import torch, torch_hpss
        >>> harmonic, percussive = torch_hpss.FilterHPSS()(torch.randn(2, 16000))
        >>> harmonic.shape
        torch.Size([2, 16000])
    """

    exact_gradient = False  # for a layer that was pickled without it

    def __init__(
        self,
        *,
        kernel_size: Pair[int] = KERNEL_SIZE,
        gamma: float = GAMMA,
        power: float = MASK_POWER,
        n_fft: int = 4096,
        hop_length: int | None = None,
        win_length: int | None = None,
        window: Window = "hann",
        exact_gradient: bool = False,
        learnable: Learnable = False,
    ) -> None:
        super().__init__(STFT(n_fft, hop_length, win_length, window))
        self.kernel_size = checks.check_int_pair("kernel_size", kernel_size)
        self.exact_gradient = exact_gradient
        self.settings = Settings(
            learnable,
            gamma=(checks.number("gamma", gamma, high=2.0), Span(0.1, 2.0)),
            power=(checks.number("power", power), POWER),
        )

    @property
    def reach(self) -> int:
        return self.kernel_size[0] // 2

    def estimate(self, energies: Tensor, frames: Tensor | None) -> tuple[Tensor, None]:
        return _harmonic_mask(energies, frames, self.kernel_size, self.exact_gradient, **self.settings()), None
