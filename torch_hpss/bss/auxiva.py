"""Independent vector analysis by auxiliary functions (Ono 2011), with a Laplace source model."""

from typing import Any

from torch import Tensor

from ..ops.levels import FREQ
from ..ops.unroll import Unroll
from ..ops.windows import Window
from .demixing import Demixing
from .projection import ProjectionSeparator
from .recording import Recording
from .spatial import Callback, on_spectrogram


def _laplace_weights(energies: Tensor) -> tuple[Tensor]:
    return (0.5 * (energies.sum(FREQ, keepdim=True) + 1e-12).rsqrt(),)


class AuxIVA(ProjectionSeparator):
    """Separate as many sources as channels by taking each one's frequencies to rise and fall together.

    The least steady output is the percussive part, and the others together are the harmonic part. There is nothing
    random in it.

    Args:
        n_iter: Updates of the demixing matrices.
        reassign, callback, n_fft, hop_length, window, checkpoint, grad_steps, exact_gradient: As in `TFMBSS`.

    Returns:
        When called on a (..., channel, time) recording, `Separation(harmonic, percussive)`, each of that shape. It is
        what every microphone would have heard of that part alone.

    Examples:
        >>> import torch, torch_hpss
        >>> harmonic, percussive = torch_hpss.AuxIVA(n_iter=5)(torch.randn(3, 16000))
        >>> harmonic.shape
        torch.Size([3, 16000])
    """

    def __init__(
        self,
        *,
        n_iter: int = 100,
        reassign: bool = False,
        callback: Callback | None = None,
        n_fft: int = 2048,
        hop_length: int | None = None,
        window: Window = "hann",
        checkpoint: bool = False,
        grad_steps: int | None = None,
        exact_gradient: bool = False,
    ) -> None:
        unroll = Unroll(checkpoint, grad_steps)
        super().__init__(n_iter, reassign, callback, (n_fft, hop_length, window), unroll, exact_gradient)

    def estimate(self, spectrogram: Tensor, frames: Tensor | None) -> Demixing:
        recording = Recording(spectrogram, frames)
        return self.iterate(recording, (), _laplace_weights, recording.colour)


def auxiva(spectrogram: Tensor, *, demixing: bool = False, **options: Any) -> Any:
    """The functional form of `AuxIVA`.

    Args:
        spectrogram: Complex, (..., channel, freq, frames).
        demixing: Return the `Demixing` in place of the parts.
        **options: Those of `AuxIVA`, less the STFT's.

    Returns:
        `Separation(harmonic, percussive)`, each of the spectrogram's shape. It is what every microphone would have
        heard of that part alone.

    Examples:
        >>> import torch, torch_hpss
        >>> spectrogram = torch.randn(2, 257, 50, dtype=torch.complex64)
        >>> torch_hpss.functional.auxiva(spectrogram, n_iter=5).harmonic.shape
        torch.Size([2, 257, 50])
    """
    return on_spectrogram(AuxIVA, spectrogram, demixing, options)
