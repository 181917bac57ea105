"""Source models for TFMBSS with no state. Each maps complex (..., source, freq, frames) to a real mask for it."""

import torch
from torch import Tensor, nn

from ...hpss.iterative import smooth_roots
from ...ops import checks
from ...ops.checks import Pair
from ...ops.levels import FLOOR, FREQ, compress, drop_padding, energy, mean_over_time
from ...ops.masks import share
from ...ops.median import median_over_time, sliding_median
from ...ops.unroll import Unroll
from ..variances import source_variances


class EnergyMask(nn.Module):
    """A mask that needs only energies, which spares TFMBSS from forming complex numbers."""

    def forward(self, z: Tensor) -> Tensor:
        return self.from_energies(energy(z), None)

    def from_energies(self, energies: Tensor, frames: Tensor | None) -> Tensor:
        raise NotImplementedError


class GroupMask(EnergyMask):
    """IVA's model: shrink each frame of each source by `threshold`, as a whole."""

    def __init__(self, *, threshold: float = 1.0) -> None:
        super().__init__()
        self.threshold = checks.number("threshold", threshold)

    def from_energies(self, energies: Tensor, frames: Tensor | None) -> Tensor:
        return 1 - self.threshold * energies.sum(FREQ, keepdim=True).clamp_min(self.threshold**2).rsqrt()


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
        weights: Pair[float] | None = None,
        kernel_size: Pair[int] | None = None,
    ) -> None:
        super().__init__()
        self.hpss = checks.one_of("hpss", self.default_hpss if hpss is None else hpss, ("iterative", "median"))
        unused = {"n_iter": n_iter, "weights": weights} if self.hpss == "median" else {"kernel_size": kernel_size}
        checks.refuse_unused(unused, f"with hpss={self.hpss!r}")
        self.n_iter = checks.iterations(self.default_n_iter if n_iter is None else n_iter)
        self.weights = checks.number_pair("weights", (1.02, 1.01) if weights is None else weights)
        self.kernel_size = checks.check_int_pair("kernel_size", (5, 7) if kernel_size is None else kernel_size)

    def refine(self, harmonic: Tensor, percussive: Tensor, frames: Tensor | None) -> tuple[Tensor, Tensor]:
        """The parts' energies after HPSS from these starting energies. Their magnitudes sum to what is observed."""
        if self.hpss == "median":
            steady = median_over_time(harmonic, self.kernel_size[0], frames)
            return steady, sliding_median(percussive, self.kernel_size[1], FREQ)
        h, p = (drop_padding(compress(part, 0.5), frames) for part in (harmonic, percussive))
        root = drop_padding((h * h + p * p + FLOOR).sqrt(), frames)
        h, p = smooth_roots(root, (h, p), self.weights[1] / self.weights[0], self.n_iter, Unroll())
        return energy(h * h), energy(p * p)


def _wiener_root(own: Tensor, other: Tensor) -> Tensor:
    return (share(own + 1e-20, other + 1e-20) + 1e-12).sqrt()


class JointMask(HPSSMask):
    """The paper's conventional mask (equations 12 to 14): one HPSS, started from the two sources."""

    default_n_iter = 1

    def from_energies(self, energies: Tensor, frames: Tensor | None) -> Tensor:
        harmonic, percussive = self.refine(energies[..., :1, :, :], energies[..., 1:, :, :], frames)
        return torch.cat([_wiener_root(harmonic, percussive), _wiener_root(percussive, harmonic)], -3)


class PaperExclusiveMask(HPSSMask):
    """The paper's exclusive mask as printed (equations 16 to 19): an HPSS of each source keeps its own kind."""

    def from_energies(self, energies: Tensor, frames: Tensor | None) -> Tensor:
        harmonic, percussive = (part.chunk(2, -3) for part in self.refine(energies / 4, energies / 4, frames))
        return torch.cat([_wiener_root(harmonic[0], percussive[0]), _wiener_root(percussive[1], harmonic[1])], -3)


class ExclusiveMask(HPSSMask):
    """The exclusive mask, with what each source's HPSS keeps taken as that source's variance."""

    default_hpss = "median"

    def from_energies(self, energies: Tensor, frames: Tensor | None) -> Tensor:
        if self.hpss == "median":
            harmonic, percussive = self.refine(energies[..., :1, :, :], energies[..., 1:, :, :], frames)
        else:
            steady, broad = self.refine(energies / 4, energies / 4, frames)
            harmonic, percussive = steady[..., :1, :, :], broad[..., 1:, :, :]
        return variance_mask(energies, harmonic, percussive, frames)


def variance_mask(energies: Tensor, harmonic: Tensor, percussive: Tensor, frames: Tensor | None) -> Tensor:
    """The mask for two sources with these `energies`, given what a separator keeps of each as its own kind.

    At a fixed point, TFMBSS weights each bin's energy by (1 - M) / M. Maximum likelihood wants 1 / variance
    there, so M = v / (v + c), with c chosen to hold the outputs' scale still.
    """
    variances = source_variances(harmonic, percussive, energies.sum(-3, keepdim=True), frames)
    balance = (mean_over_time(energies, frames) + 1e-14) / (mean_over_time(energies / variances, frames) + 1e-6)
    return variances / (variances + balance)
