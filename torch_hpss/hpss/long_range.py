"""HPSS with smoothness over a range of neighbours (Tachibana, Kameoka, Ono and Sagayama)."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..kernels import chained, fused
from ..ops import checks
from ..ops.checks import HPSSError, Pair, Scalar
from ..ops.damping import damped_in_silence
from ..ops.layer import Separation
from ..ops.levels import FLOOR, FREQ, TIME, compress, drop_padding, energy
from ..ops.masks import amplitude_share
from ..ops.neighbours import neighbour_sum, ones_along
from ..ops.settings import POWER, WEIGHT, Learnable, Settings, Span
from ..ops.stages import Extent, medians
from ..ops.stft import STFT
from ..ops.unroll import Unroll
from ..ops.windows import Window
from .masking import MaskingSeparator, apply_masks, level_spectrogram

NORMS = ("squared", "absolute")
N_ITER, RANGES, GAMMA, W, MU, MASK_POWER = 10, (2, 4), 0.3, 1.0, 0.1, 2.0


def _positive_root(pull: Tensor, claim: Tensor, inverse: Scalar, share: Scalar) -> Tensor:
    """Of a x^2 - 2 `pull` x - weight `claim`, where a = degree + weight, `inverse` = 1 / a and `share` = weight / a."""
    b = pull * inverse
    return b + (torch.addcmul(claim * share, b, b) + FLOOR).sqrt()


@fused
def _towards(
    along_time: Tensor,
    along_freq: Tensor,
    harmonic: Tensor,
    percussive: Tensor,
    squared: Tensor,
    present: Any,
    *terms: Scalar,
) -> tuple[Tensor, Tensor]:
    """Each part moves towards its neighbours and its share of Y^2. `terms` are each part's `inverse` and `share`."""
    h2, p2 = harmonic * harmonic + FLOOR, percussive * percussive + FLOOR
    excess = squared / (h2 + p2)
    parts = _positive_root(along_time, h2 * excess, *terms[:2]), _positive_root(along_freq, p2 * excess, *terms[2:])
    return parts[0] * present, parts[1] * present


@fused
def _towards_means(harmonic: Tensor, percussive: Tensor, *rest: Any, ranges: tuple[int, int]) -> tuple[Tensor, Tensor]:
    along_time = neighbour_sum(harmonic, TIME, ranges[0]) * (0.5 / ranges[0])
    along_freq = neighbour_sum(percussive, FREQ, ranges[1]) * (0.5 / ranges[1])
    return _towards(along_time, along_freq, harmonic, percussive, *rest)


@chained
def _update(
    harmonic: Tensor,
    percussive: Tensor,
    squared: Tensor,
    extent: Extent,
    *terms: Scalar,
    ranges: tuple[int, int],
    norm: str,
) -> tuple[Tensor, Tensor]:
    rest: Any = harmonic, percussive, squared, extent.present, *terms
    if norm == "squared":
        return _towards_means(*rest, ranges=ranges)
    return _towards(*medians(harmonic, percussive, [2 * reach + 1 for reach in ranges], extent), *rest)


def smooth_parts(
    target: Tensor,
    frames: Tensor | None,
    *,
    n_iter: int,
    ranges: tuple[int, int],
    w: Scalar,
    mu: Scalar,
    mu_final: float | None,
    norm: str,
    unroll: Unroll,
    callback: Callable[[int, tuple[Tensor, Tensor]], object] | None = None,
) -> tuple[Tensor, Tensor]:
    """Minimise the objective for Y = `target` from H = P = Y, by the paper's equations 7, 8 and 14.

    Every bin moves at once. That cannot raise the squared objective, since a graph's degree matrix plus its
    adjacency matrix is positive semi-definite.
    """
    squared, axes = target * target, ((TIME, ranges[0]), (FREQ, ranges[1]))
    # At an edge only the neighbours that exist count, or the objective could rise.
    degrees = [
        neighbour_sum(ones_along(target, dim, frames), dim, reach) / reach if norm == "squared" else 2.0
        for dim, reach in axes
    ]

    def terms(index: int) -> tuple[Scalar, ...]:
        now = mu if mu_final is None else mu * (mu_final / mu) ** (index / max(1, n_iter - 1))
        inverses = 1 / (degrees[0] + now), 1 / (degrees[1] + now / w)
        return inverses[0], now * inverses[0], inverses[1], now / w * inverses[1]

    given = squared, Extent.of(target, frames), *(terms(0) if mu_final is None else ())
    options: dict[str, Any] = {"varying": None if mu_final is None else terms, "ranges": ranges, "norm": norm}
    return unroll.repeat(_update, (target, target), n_iter, *given, callback=callback, **options)


def long_range_objective(
    target: Tensor,
    harmonic: Tensor,
    percussive: Tensor,
    *,
    ranges: Pair[int] = RANGES,
    w: Scalar = W,
    mu: Scalar = MU,
    norm: str = "squared",
) -> Tensor:
    """The cost that `long_range_hpss` lowers: J = S_time(H) + w S_freq(P) + mu KL(Y^2 | H^2 + P^2).

    S is a part's roughness along one axis, and KL the divergence of the parts' sum from the input.

    Args:
        target: Y, the input's magnitudes raised to gamma, (..., freq, frames).
        harmonic, percussive: H and P, as the callback of `long_range_hpss` receives them.
        ranges, w, mu: As in `LongRangeHPSS`.
        norm: "squared"; or "absolute", the paper's section 4.3 for xi = 1, which the medians only approach.

    Returns:
        One value for each item, (...).

    Examples:
        >>> import torch, torch_hpss
        >>> flat = torch.ones(3, 20, 10)
        >>> torch_hpss.functional.long_range_objective(flat, flat, 0 * flat)
        tensor([0., 0., 0.])
    """
    exponent = 2 - NORMS.index(checks.one_of("norm", norm, NORMS))

    def roughness(x: Tensor, dim: int, reach: int) -> Tensor:
        size = x.shape[dim]
        steps = (x.narrow(dim, k, size - k) - x.narrow(dim, 0, size - k) for k in range(min(reach + 1, size)))
        return torch.stack([step.abs().pow(exponent).sum((FREQ, TIME)) for step in steps]).sum(0) / reach

    time, freq = checks.check_int_pair("ranges", ranges)
    observed, model = target**exponent, harmonic**exponent + percussive**exponent
    tiny = torch.finfo(model.dtype).tiny
    divergence = observed * (observed.clamp_min(tiny).log() - model.clamp_min(tiny).log()) - observed + model
    return roughness(harmonic, TIME, time) + w * roughness(percussive, FREQ, freq) + mu * divergence.sum((FREQ, TIME))


def _checked(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, tuple[Scalar, Span]]]:
    """The options that the function and the layer share: the fixed ones, then the continuous ones."""
    w, mu, mu_final = given["w"], given["mu"], given["mu_final"]
    if given["sigma"] is not None:
        if w is not None or mu is not None:
            raise HPSSError("sigma sets w and mu, so give either sigma or those")
        harmonic, percussive = checks.number_pair("sigma", given["sigma"])
        w, mu = (harmonic / percussive) ** 2, 2 * harmonic**2
    fixed = {
        "n_iter": checks.iterations(given["n_iter"]),
        "ranges": checks.check_int_pair("ranges", given["ranges"], checks.MAX_KERNEL // 2),
        "mu_final": None if mu_final is None else checks.number("mu_final", mu_final),
        "norm": checks.one_of("norm", given["norm"], NORMS),
        "unroll": Unroll(given["checkpoint"], given["grad_steps"]),
    }
    return fixed, {
        "gamma": (checks.number("gamma", given["gamma"], high=2.0), Span(0.1, 2.0)),
        "w": (checks.number("w", W if w is None else w), WEIGHT),
        "mu": (checks.number("mu", MU if mu is None else mu), Span(1e-5, 1e5)),
        "power": (checks.number("power", given["power"]), POWER),
    }


def _harmonic_mask(energies: Tensor, frames: Tensor | None, *, gamma: Scalar, power: Scalar, **options: Any) -> Tensor:
    harmonic, percussive = smooth_parts(drop_padding(compress(energies, gamma), frames), frames, **options)
    return amplitude_share(harmonic, percussive, power / (2 * gamma))


def long_range_hpss(
    spectrogram: Tensor,
    *,
    n_iter: int = N_ITER,
    ranges: Pair[int] = RANGES,
    gamma: Scalar = GAMMA,
    w: Scalar | None = None,
    mu: Scalar | None = None,
    mu_final: float | None = None,
    sigma: Pair[float] | None = None,
    norm: str = "squared",
    power: Scalar = MASK_POWER,
    mask: bool = False,
    callback: Callable[[int, Separation], object] | None = None,
    checkpoint: bool = False,
    grad_steps: int | None = None,
    exact_gradient: bool = False,
) -> Separation:
    """The functional form of `LongRangeHPSS`.

    Args:
        spectrogram: Complex values or magnitudes, (..., freq, frames).
        n_iter, ranges, gamma, w, mu, mu_final, sigma, norm, power: As in `LongRangeHPSS`.
        checkpoint, grad_steps, exact_gradient: Likewise.
        callback: Called after each update with its index and the two parts, on the scale of `spectrogram.abs() **
            gamma`.
        mask: Return the two masks, from 0 to 1, in place of the parts.

    Returns:
        `Separation(harmonic, percussive)`, each of the spectrogram's shape.

    Examples:
        >>> import torch, torch_hpss
        >>> spectrogram = torch.randn(1025, 50, dtype=torch.complex64)
        >>> torch_hpss.functional.long_range_hpss(spectrogram, ranges=3).harmonic.shape
        torch.Size([1025, 50])
    """
    fixed, continuous = _checked(locals())
    levelled, scale = level_spectrogram(spectrogram)
    if callback is not None:
        fixed["callback"] = lambda index, parts: callback(index, Separation(*(p * scale**gamma for p in parts)))
    energies = energy(levelled) if exact_gradient else damped_in_silence(energy(levelled), None)
    harmonic = _harmonic_mask(energies, None, **fixed, **{k: v for k, (v, _) in continuous.items()})
    return apply_masks(spectrogram, harmonic, None, mask)


class LongRangeHPSS(MaskingSeparator):
    """Trade each part's smoothness, over `ranges` neighbours a side, against the parts adding up.

    Args:
        n_iter: Updates.
        ranges: Neighbours on each side, (frames, bins). Range 1 is Miyamoto's anisotropic HPSS.
        gamma: The exponent that compresses the magnitudes.
        w: Weight of the percussive part's roughness. More of it sends more to the harmonic part.
        mu: Weight of the fit. Near 0 an update is a moving average; when large, a Wiener mask.
        mu_final: If given, mu moves to it geometrically over the updates.
        sigma: (sigma_H, sigma_P) of anisotropic HPSS, in place of `w` and `mu`.
        norm: "squared" differences, or "absolute" ones, which put medians in place of means.
        power: Exponent of the final mask, on the estimated magnitudes.
        n_fft, hop_length, win_length, window: The STFT, as in librosa. The default suits 44.1 kHz.
        checkpoint, grad_steps: Memory for gradients, as in `IterativeHPSS`.
        exact_gradient: Do not damp the gradient in nearly silent frames.
        learnable: Which of "gamma", "w", "mu" and "power" to train.

    Returns:
        When called on a (..., time) waveform, `Separation(harmonic, percussive)`, each of that shape.

    Examples:
        >>> import torch, torch_hpss
        >>> harmonic, percussive = torch_hpss.LongRangeHPSS(ranges=3)(torch.randn(2, 16000))
        >>> harmonic.shape
        torch.Size([2, 16000])
    """

    exact_gradient = False  # for a layer that was pickled without it

    def __init__(
        self,
        *,
        n_iter: int = N_ITER,
        ranges: Pair[int] = RANGES,
        gamma: float = GAMMA,
        w: float | None = None,
        mu: float | None = None,
        mu_final: float | None = None,
        sigma: Pair[float] | None = None,
        norm: str = "squared",
        power: float = MASK_POWER,
        n_fft: int = 4096,
        hop_length: int | None = None,
        win_length: int | None = None,
        window: Window = "hann",
        checkpoint: bool = False,
        grad_steps: int | None = None,
        exact_gradient: bool = False,
        learnable: Learnable = False,
    ) -> None:
        super().__init__(STFT(n_fft, hop_length, win_length, window))
        self.options, continuous = _checked(locals())
        self.exact_gradient = exact_gradient
        self.settings = Settings(learnable, **continuous)

    @property
    def reach(self) -> int:
        return self.options["n_iter"] * self.options["ranges"][0]

    def estimate(self, energies: Tensor, frames: Tensor | None) -> tuple[Tensor, None]:
        energies = energies if self.exact_gradient else damped_in_silence(energies, frames)
        return _harmonic_mask(energies, frames, **self.options, **self.settings()), None
