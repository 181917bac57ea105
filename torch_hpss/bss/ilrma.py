"""Independent low-rank matrix analysis (Kitamura and others, 2016)."""

from typing import Any

import torch
from torch import Tensor

from ..ops import checks
from ..ops.levels import drop_padding, energy, mean_over_time, stop_faint_gradients
from ..ops.precision import matmul
from ..ops.unroll import Unroll
from ..ops.windows import Window
from .demixing import Demixing
from .projection import ProjectionSeparator
from .recording import Recording
from .spatial import Callback, on_spectrogram

_LEAST = 1e-10

_GRAD_STEPS = 20
_KNEE = 0.01
"""Where a source has less than this share of its mean variance at a frequency, the gradient is damped."""


def seeded_factors(sources: int, bases: int, size: int, seed: int, like: Tensor) -> Tensor:
    """Uniform (source, basis, size) values that depend on the seed and the position alone.

    A generator's stream would differ between devices, and with the padding of a batch.
    """
    index = torch.arange(sources * bases * size, device=like.device).view(size, sources, bases).permute(1, 2, 0)
    state = index + (seed * 0x9E3779B1) % 2**32
    for _ in range(3):
        state = ((state ^ (state >> 16)) * 0x45D9F3B) % 2**32
    return (state.to(like.dtype) + 1) / 2**32


class ILRMA(ProjectionSeparator):
    """Separate as many sources as channels by giving each a non-negative, low-rank variance.

    The least steady output is the percussive part, and the others together are the harmonic part.

    Args:
        n_basis: The rank of each source's variance.
        seed: Sets the starting factors, alike on every device and for every item.
        n_iter: Updates of the demixing matrices.
        grad_steps: Let gradients flow through only this many final updates: 20, unless `exact_gradient` is set.
        reassign, callback, n_fft, hop_length, window, checkpoint, exact_gradient: As in `TFMBSS`.

    Returns:
        When called on a (..., channel, time) recording, `Separation(harmonic, percussive)`, each of that shape. It is
        what every microphone would have heard of that part alone.

    Examples:
        >>> import torch, torch_hpss
        >>> harmonic, percussive = torch_hpss.ILRMA(n_iter=5)(torch.randn(2, 16000))
        >>> harmonic.shape
        torch.Size([2, 16000])
    """

    def __init__(
        self,
        *,
        n_iter: int = 100,
        n_basis: int = 10,
        seed: int = 0,
        reassign: bool = False,
        callback: Callback | None = None,
        n_fft: int = 2048,
        hop_length: int | None = None,
        window: Window = "hann",
        checkpoint: bool = False,
        grad_steps: int | None = None,
        exact_gradient: bool = False,
    ) -> None:
        unroll = Unroll(checkpoint, _GRAD_STEPS if grad_steps is None and not exact_gradient else grad_steps)
        super().__init__(n_iter, reassign, callback, (n_fft, hop_length, window), unroll, exact_gradient)
        self.n_basis, self.seed = checks.check_int("n_basis", n_basis, 1, 1000), checks.check_int("seed", seed, 0)

    def estimate(self, spectrogram: Tensor, frames: Tensor | None) -> Demixing:
        recording = Recording(spectrogram, frames)
        sources, bins, count = spectrogram.shape[-3:]
        basis = seeded_factors(sources, self.n_basis, bins, 2 * self.seed, recording.planes).mT
        activation = seeded_factors(sources, self.n_basis, count, 2 * self.seed + 1, recording.planes)

        def scaled(factor: Tensor, up: Tensor, down: Tensor) -> Tensor:
            up, down = stop_faint_gradients(up), stop_faint_gradients(down)
            return (factor * ((up + 1e-20) / (down + 1e-20)).sqrt()).clamp_min(_LEAST)

        def precision(basis: Tensor, activation: Tensor) -> Tensor:
            return drop_padding((matmul(basis, activation) + _LEAST).reciprocal(), frames)

        def refit(energies: Tensor, basis: Tensor, activation: Tensor) -> tuple[Tensor, ...]:
            weights = precision(basis, activation)
            basis = scaled(basis, matmul(energies * weights * weights, activation.mT), matmul(weights, activation.mT))
            weights = precision(basis, activation)
            activation = scaled(activation, matmul(basis.mT, energies * weights * weights), matmul(basis.mT, weights))
            return precision(basis, activation), basis, activation

        def damping(basis: Tensor, activation: Tensor) -> Tensor:
            """A bin in which the model finds a source silent has a huge weight, however loud the other source is."""
            variances = matmul(basis.detach(), activation.detach())
            return (variances / (_KNEE * mean_over_time(variances, frames))).clamp_max(1)

        is_exact = self.exact_gradient or self.n_iter <= (self.unroll.grad_steps or self.n_iter)
        # W = I, at the scale where the mean energy is 1, so that the start does not depend on the level.
        level = mean_over_time(energy(spectrogram), frames).mean((-3, -2), keepdim=True)
        start = recording.colour * (level + 1e-12).rsqrt()
        return self.iterate(recording, (basis, activation), refit, start, None if is_exact else damping)


def ilrma(spectrogram: Tensor, *, demixing: bool = False, **options: Any) -> Any:
    """The functional form of `ILRMA`.

    Args:
        spectrogram: Complex, (..., channel, freq, frames).
        demixing: Return the `Demixing` in place of the parts.
        **options: Those of `ILRMA`, less the STFT's.

    Returns:
        `Separation(harmonic, percussive)`, each of the spectrogram's shape. It is what every microphone would have
        heard of that part alone.

    Examples:
        >>> import torch, torch_hpss
        >>> spectrogram = torch.randn(2, 257, 50, dtype=torch.complex64)
        >>> torch_hpss.functional.ilrma(spectrogram, n_iter=5).harmonic.shape
        torch.Size([2, 257, 50])
    """
    return on_spectrogram(ILRMA, spectrogram, demixing, options)
