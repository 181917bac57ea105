"""Independent vector analysis by auxiliary functions (Ono 2011), with a Laplace source model."""

from typing import Any

from torch import Tensor

from ..ops.levels import FREQ
from ..ops.unroll import Unroll
from ..ops.windows import Window
from .projection import ProjectionSeparator
from .recording import Demixing, Recording
from .spatial import Callback, on_spectrogram


def _laplace_weights(energies: Tensor) -> tuple[Tensor]:
    return (0.5 * (energies.sum(FREQ, keepdim=True) + 1e-12).rsqrt(),)


class AuxIVA(ProjectionSeparator):
    """Separate as many sources as channels by taking each one's frequencies to rise and fall together.

    The least steady output is the percussive part, and the others together are the harmonic part. There is
    nothing random in it. The options are as in `TFMBSS`.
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
    ) -> None:
        super().__init__(n_iter, reassign, callback, (n_fft, hop_length, window), Unroll(checkpoint, grad_steps))

    def estimate(self, spectrogram: Tensor, frames: Tensor | None) -> Demixing:
        recording = Recording(spectrogram, frames)
        return self.iterate(recording, (), _laplace_weights, recording.colour)


def auxiva(spectrogram: Tensor, *, demixing: bool = False, **options: Any) -> Any:
    """`AuxIVA` for a complex (..., channel, freq, frames) tensor; see `tfmbss`."""
    return on_spectrogram(AuxIVA, spectrogram, demixing, options)
