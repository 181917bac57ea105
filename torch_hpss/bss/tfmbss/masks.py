"""Source models for TFMBSS. Each maps complex (..., source, freq, frames) to a real mask for it."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...host.warnings import warn
from ...hpss.iterative import neighbour_share
from ...kernels import fused
from ...ops import checks
from ...ops.checks import HPSSError, Scalar
from ...ops.compiling import Configured
from ...ops.levels import FLOOR, compress, energy
from ...ops.masks import share
from ...ops.stages import Extent, frame_totals, medians
from ...ops.unroll import repeated
from ..variances import Averages, Pair, source_variances

Mask = Callable[..., Tensor]


class Memory(NamedTuple):
    """What a guide has heard. It is in TFMBSS's state and not in the mask, so a checkpoint can rerun a step."""

    harmonic: Tensor | None = None
    """An estimate of the first microphone's harmonic part. It gives the start and the labels."""
    energies: tuple[Tensor, ...] = ()
    """Of what the guide keeps of each source as that source's own kind."""


class Context(NamedTuple):
    """What our own masks are told besides the sources."""

    frames: Tensor | None = None
    """Of each item of a padded batch."""
    memory: Memory = Memory()


_NO_CONTEXT = Context()


class PairModel(NamedTuple):
    """A mask for two sources in a form that a chain can take."""

    function: Callable[..., Pair]
    """To their masks, from their (..., freq, frames) energies, the `Extent`, the `Averages`, `settings`, and any
    energies in the `Memory`."""
    settings: Any


class EnergyMask(Configured):
    """The base of our own masks, which need only energies. A subclass gives `for_pair`, or a `forward` of its own."""

    def forward(self, z: Tensor, context: Context = _NO_CONTEXT) -> Tensor:
        pair, (function, settings) = energy(z).unbind(-3), self.for_pair()
        ends = pair[0], context.frames
        return torch.stack(function(pair, Extent.of(*ends), Averages.of(*ends), settings, *context.memory.energies), -3)

    def for_pair(self) -> PairModel:
        raise NotImplementedError


def mask_of(mask: Mask, z: Tensor, context: Context) -> Tensor:
    """Call any mask, ours or a user's, and check what it gives."""
    if isinstance(mask, EnergyMask) and "context" in inspect.signature(mask.forward).parameters:
        values = mask(z, context=context)
    else:
        if isinstance(mask, EnergyMask) and context.frames is not None:
            warn(f"{type(mask).__name__} takes padding for silence; let its forward take `context`, and pass that on")
        weights = mask.parameters() if isinstance(mask, nn.Module) else iter(())
        values = mask(z.to(next(weights, z).device))  # we are on the CPU if its device has no float64
    fits = isinstance(values, Tensor) and values.ndim <= z.ndim
    if not fits or values.is_complex() or any(m not in (1, n) for m, n in zip(values.shape[::-1], z.shape[::-1])):
        got = f"{values.dtype} of shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
        raise HPSSError(f"mask must return a real tensor that broadcasts to {tuple(z.shape)}, got {got}")
    return values.to(z.real)[(None,) * (z.ndim - values.ndim)]


@fused
def _shrinking(totals: Tensor, threshold: Scalar) -> Tensor:
    return 1 - threshold * totals.clamp_min(threshold * threshold).rsqrt()


@fused
def _shrinking_both(first: Tensor, second: Tensor, threshold: float) -> Pair:
    return _shrinking(first, threshold), _shrinking(second, threshold)


def _group_masks(energies: Pair, extent: Extent, averages: Averages, threshold: float) -> Pair:
    return _shrinking_both(frame_totals(energies[0]), frame_totals(energies[1]), threshold)


class GroupMask(EnergyMask):
    """IVA's model: shrink each frame of each source by `threshold`, as a whole."""

    def __init__(self, *, threshold: float = 1.0) -> None:
        super().__init__()
        self.threshold = checks.single("threshold", checks.number("threshold", threshold))

    def forward(self, z: Tensor, context: Context = _NO_CONTEXT) -> Tensor:
        """For any number of sources."""
        return _shrinking(frame_totals(energy(z)), self.threshold)

    def for_pair(self) -> PairModel:
        return PairModel(_group_masks, self.threshold)


@fused
def _roots(harmonic: Tensor, percussive: Tensor, gain: float, present: Any) -> tuple[Tensor, Tensor, Tensor]:
    h, p = (compress(part * gain, 0.5) * present for part in (harmonic, percussive))
    return (h * h + p * p + FLOOR).sqrt() * present, h, p


@fused
def _energies_from_roots(harmonic: Tensor, percussive: Tensor) -> Pair:
    return energy(harmonic * harmonic), energy(percussive * percussive)


@fused
def _times(x: Tensor, gain: float) -> Tensor:
    return x * gain


class _Inner(NamedTuple):
    """The HPSS inside a mask."""

    hpss: str
    n_iter: int
    ratio: Scalar
    kernel_size: tuple[int, int]

    def refine(self, harmonic: Tensor, percussive: Tensor, extent: Extent, gain: float = 1.0) -> Pair:
        """The parts' energies after HPSS from `gain` times these. Their magnitudes sum to what is observed."""
        if self.hpss == "median":
            if gain != 1:
                harmonic, percussive = _times(harmonic, gain), _times(percussive, gain)
            return medians(harmonic, percussive, self.kernel_size, extent)
        root, *start = _roots(harmonic, percussive, gain, extent.present)
        parts = repeated(tuple(start), (root, self.ratio), ((),) * self.n_iter, step=neighbour_share)
        return _energies_from_roots(*parts)

    def split(self, energies: Tensor, extent: Extent) -> Pair:
        """`refine`, from half of one source's magnitudes each."""
        return self.refine(energies, energies, extent, 0.25)


class HPSSMask(EnergyMask):
    """A mask for two sources, harmonic then percussive, with an HPSS inside.

    Args:
        hpss: "iterative", with `n_iter` and `weights`; or "median", with `kernel_size`.
    """

    pair_only = True
    default_hpss, default_n_iter = "iterative", 15

    def __init__(
        self,
        *,
        hpss: str | None = None,
        n_iter: int | None = None,
        weights: checks.Pair[float] | None = None,
        kernel_size: checks.Pair[int] | None = None,
    ) -> None:
        super().__init__()
        self.hpss = checks.one_of("hpss", self.default_hpss if hpss is None else hpss, ("iterative", "median"))
        unused = {"n_iter": n_iter, "weights": weights} if self.hpss == "median" else {"kernel_size": kernel_size}
        checks.refuse_unused(unused, f"with hpss={self.hpss!r}")
        self.n_iter = checks.iterations(self.default_n_iter if n_iter is None else n_iter)
        self.weights = checks.single(
            "weights", checks.number_pair("weights", (1.02, 1.01) if weights is None else weights)
        )
        self.kernel_size = checks.check_int_pair("kernel_size", (5, 7) if kernel_size is None else kernel_size)

    def for_pair(self) -> PairModel:
        return PairModel(
            self.masks, _Inner(self.hpss, self.n_iter, self.weights[1] / self.weights[0], self.kernel_size)
        )

    @staticmethod
    def masks(energies: Pair, extent: Extent, averages: Averages, inner: _Inner) -> Pair:
        raise NotImplementedError


@fused
def _wiener_root(own: Tensor, other: Tensor) -> Tensor:
    return (share(own + 1e-20, other + 1e-20) + 1e-12).sqrt()


class JointMask(HPSSMask):
    """The paper's conventional mask (equations 12 to 14): one HPSS, started from the two sources."""

    default_n_iter = 1

    @staticmethod
    def masks(energies: Pair, extent: Extent, averages: Averages, inner: _Inner) -> Pair:
        harmonic, percussive = inner.refine(*energies, extent)
        return _wiener_root(harmonic, percussive), _wiener_root(percussive, harmonic)


class PaperExclusiveMask(HPSSMask):
    """The paper's exclusive mask as printed (equations 16 to 19): an HPSS of each source keeps its own kind."""

    @staticmethod
    def masks(energies: Pair, extent: Extent, averages: Averages, inner: _Inner) -> Pair:
        first, second = inner.split(energies[0], extent), inner.split(energies[1], extent)
        return _wiener_root(first[0], first[1]), _wiener_root(second[1], second[0])


class ExclusiveMask(HPSSMask):
    """The exclusive mask, with what each source's HPSS keeps taken as that source's variance."""

    default_hpss = "median"

    @staticmethod
    def masks(energies: Pair, extent: Extent, averages: Averages, inner: _Inner) -> Pair:
        if inner.hpss == "median":
            kept = inner.refine(*energies, extent)
        else:
            kept = inner.split(energies[0], extent)[0], inner.split(energies[1], extent)[1]
        return variance_masks(energies, extent, averages, kept)


@fused
def _balanced(frames: Any, *variances_then_sums: Tensor) -> Pair:
    variances, energies, ratios = (variances_then_sums[first : first + 2] for first in (0, 2, 4))
    first, second = (
        v / (v + (e / frames + 1e-14) / (r / frames + 1e-6)) for v, e, r in zip(variances, energies, ratios)
    )
    return first, second


def variance_masks(energies: Pair, extent: Extent, averages: Averages, kept: Pair) -> Pair:
    """The masks for two sources with these `energies`, given what a separator keeps of each as its own kind.

    At a fixed point, TFMBSS weights each bin's energy by (1 - M) / M. Maximum likelihood wants 1 / variance
    there, so M = v / (v + c), with c chosen to hold the outputs' scale still.
    """
    found = source_variances(kept, energies, extent, averages)
    return _balanced(extent.frames, *found.of_sources, *found.energy_sums, *found.ratio_sums)
