"""A stream as the first release pickled it, and the stream that goes on from there."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .masks import SlidingMedians
from .streams import Setup, Stream


class FirstStream:
    pending: Tensor
    """Input that later frames still need."""
    spectra: Tensor
    """(..., freq, lookahead): frames that wait for their mask."""
    block: Tensor
    """(..., freq, history + lookahead)."""
    overlap: Tensor
    """The unfinished end of the overlap-add, not yet divided by the windows' envelope."""
    harmonic: Tensor
    """Finished output that was not yet handed over."""
    delayed: Tensor
    early: int
    """Synthesised samples still to come that lie before the input's start."""

    def continued(self, setup: Setup) -> Stream:
        stream, size, hop = Stream(setup, self.pending), setup.stft.n_fft, setup.stft.hop_length
        within_hop = self.pending.shape[-1] - (size - hop)
        stream.received = within_hop + (setup.latency + 1 - hop - self.early if self.early else setup.latency * hop)
        envelope = pad(stream.windows[0].square(), (0, -size % hop)).view(-1, hop).sum(0).repeat(size)
        total = torch.cat([self.harmonic, (self.overlap / envelope[: self.overlap.shape[-1]])[..., self.early :]], -1)
        stream.total = pad(total, (0, stream.total.shape[-1] - total.shape[-1]))
        stream.audio, stream.waiting, block = self.delayed, self.spectra.mT, pad(self.block, (1, 0))
        stream.block = block.mT if isinstance(setup.sliding, SlidingMedians) else block
        return stream
