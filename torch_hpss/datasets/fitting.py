"""How well audio files add up to one another, measured on excerpts from all through them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..audio.sources import Source
from ..ops.levels import energy
from ..ops.stft import STFT

_EXCERPTS, _EXCERPT_SAMPLES = 64, 2**14
_SILENT = 1e-9
"""A share of the loudest file's energy."""


class Fit:
    """Least-squares fits among `sources`, which share a rate, channels and a length, and go by their index."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self._sources, self._spans = sources, _excerpts(sources[0].length)
        self._gram = np.zeros((len(sources), len(sources)))
        self._levels: dict[int, list[float]] = {}
        """Each source's energy in the excerpt that starts at each place."""
        for span, *pieces in zip(self._spans, *(source.pieces(self._spans) for source in sources)):
            stacked = torch.stack(pieces).double()
            for offset in range(0, stacked.shape[-1], _EXCERPT_SAMPLES):
                self._levels[span.start + offset] = (
                    stacked[..., offset : offset + _EXCERPT_SAMPLES].square().sum((1, 2)).tolist()
                )
            rows = stacked.flatten(1)
            self._gram += (rows @ rows.T).numpy()
        self._gram /= self._gram.max() or 1.0

    def audible(self, members: Sequence[int]) -> list[int]:
        return [member for member in members if self._gram[member, member] > _SILENT]

    def loudest(self, members: Sequence[int]) -> int:
        return max(members, key=lambda member: self._gram[member, member])

    def loud_places(self, member: int) -> list[int]:
        """Where each excerpt starts, with the member's loudest first."""
        return sorted(self._levels, key=lambda place: -self._levels[place][member])

    def misfit(self, target: int, members: Sequence[int]) -> float:
        """The share of the target's energy that the members' sum, at its best gain, leaves unexplained."""
        own, explained = self._gram[target, target], self.gain(target, members) * self._gram[target, members].sum()
        return max(0.0, 1 - explained / own) if own > _SILENT else float(bool(self.audible(members)))

    def likeness(self, first: int, second: int) -> float:
        """Their squared correlation, or 0 if either is silent or they are opposed."""
        return 1 - self.misfit(first, [second]) if self.audible([first]) else 0.0

    def gain(self, target: int, members: Sequence[int]) -> float:
        """The gain that brings the members' sum nearest the target. It is not negative."""
        total = self._gram[np.ix_(members, members)].sum()
        return max(0.0, self._gram[target, members].sum() / total) if total > _SILENT else 0.0

    def gains(self, target: int, members: Sequence[int]) -> tuple[dict[int, float], float]:
        """The best gain, not negative, for each audible member; and the share of the target left unexplained."""
        from scipy.optimize import nnls

        if not (members := self.audible(members)) or not self.audible([target]):
            return {}, 1.0
        sizes = np.sqrt(self._gram.diagonal()[members])
        gram, cross = self._gram[np.ix_(members, members)] / np.outer(sizes, sizes), self._gram[target, members] / sizes
        root = np.linalg.cholesky(gram + 1e-9 * np.eye(len(members)))
        best = nnls(root.T, np.linalg.solve(root, cross), maxiter=100 * len(members))[0]
        return dict(zip(members, (best / sizes).tolist())), max(0.0, 1 - best @ cross / self._gram[target, target])

    def share(self, member: int, target: int) -> float:
        """The member's energy over the target's."""
        return float(self._gram[member, member] / max(self._gram[target, target], _SILENT))

    def foreign_share(self, target: int, members: Sequence[int]) -> float:
        """The share of the target's energy at times and frequencies where the members have far too little for it.

        Codecs, equalisers and compressors change what is there, so they leave this near zero. A missing stem does not.
        """
        readers = zip(*(self._sources[index].pieces(self._spans) for index in (target, *members)))
        pairs = [(_energies(whole), _energies(torch.stack(parts).sum(0))) for whole, *parts in readers]
        whole, parts = (torch.cat(side, -1) for side in zip(*pairs))
        parts = parts * self.gain(target, members) ** 2
        return float(whole[whole > 8 * parts].sum() / whole.sum().clamp_min(1e-300))


def _excerpts(length: int) -> list[slice]:
    size = _EXCERPT_SAMPLES
    if length <= _EXCERPTS * size:
        return [slice(start, min(length, start + 8 * size)) for start in range(0, length, 8 * size)]
    starts = ((length - size) * index // (_EXCERPTS - 1) for index in range(_EXCERPTS))
    return [slice(start, start + size) for start in starts]


def _energies(samples: Tensor) -> Tensor:
    """(bands, frames), over all channels and over pairs of bins."""
    return energy(STFT(2048, 1024).forward(samples.double()))[:, :-1].sum(0).unflatten(0, (-1, 2)).sum(1)
