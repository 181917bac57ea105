"""All that a stream remembers, none of which grows, and how it moves on. There is a tensor form and a fused one.

A frame ends every `hop` samples. The earlier frame that it lets us finish starts in the output at that same sample.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...kernels import fast_form, plain_form
from ...ops.framing import overlap_add
from ...ops.levels import energy
from ...ops.stft import STFT, inverse_real_fft, real_fft
from .masks import SlidingMedians, SlidingUpdates, Steps, sliding_steps

_MOST_FUSED_HOPS = 8
"""A stream that starts with a longer block is better served by taking many frames at once."""


class Setup(NamedTuple):
    stft: STFT
    sliding: SlidingMedians | SlidingUpdates
    latency: int

    def windows(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """For analysis, and for a synthesis that needs no further scaling."""
        window, size, hop = self.stft.taper(like), self.stft.n_fft, self.stft.hop_length
        envelope = pad(window * window, (0, -size % hop)).view(-1, hop).sum(0)
        return window, window / envelope.repeat(-(-size // hop))[:size]

    def silence(self, like: Tensor, frames: int) -> tuple[Tensor, Tensor]:
        """That many silent spectra, (..., frames, freq), and a silent block."""
        batch, bins = like.shape[:-1], self.stft.n_fft // 2 + 1
        spectra = like.new_zeros(*batch, frames, bins)
        return torch.complex(spectra, spectra), self.sliding.silence(like.new_zeros(*batch, bins))


class Stream:
    """The tensor form. It takes all of a block's frames at once, and gradients can flow through it."""

    def __init__(self, setup: Setup, like: Tensor) -> None:
        self.setup, self.windows, self.received = setup, setup.windows(like), 0
        self.audio = like.new_zeros(*like.shape[:-1], setup.latency)
        """The last `latency` samples of input."""
        self.total = like.new_zeros(*like.shape[:-1], setup.stft.n_fft + setup.stft.hop_length)
        """The overlap-add of the harmonic part, from the next sample of output on."""
        self.waiting, self.block = setup.silence(like, setup.sliding.lookahead)

    def advance(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """As many samples of each part. If it fails, the stream is as it was."""
        (stft, sliding, latency), count = self.setup, samples.shape[-1]
        size, hop = stft.n_fft, stft.hop_length
        audio, total = torch.cat([self.audio, samples], -1), pad(self.total, (0, count))
        waiting, block, until_frame = self.waiting, self.block, hop - self.received % hop
        if until_frame <= count:
            fresh = real_fft(audio[..., latency + until_frame - size :].unfold(-1, size, hop) * self.windows[0])
            masks, block = sliding(block, energy(fresh))
            ready, waiting = torch.cat([waiting, fresh], -2).split([fresh.shape[-2], sliding.lookahead], -2)
            sound = overlap_add(inverse_real_fft(ready * masks, size), self.windows[1], hop)
            total.narrow(-1, until_frame - 1, sound.shape[-1]).add_(sound)
        harmonic = without_lead_in(total[..., :count], latency - self.received)
        parts = harmonic, audio[..., :count] - harmonic
        self.audio, self.total, self.waiting, self.block = audio[..., count:], total[..., count:], waiting, block
        self.received += count
        return parts


class FusedStream:
    """For short blocks, where making tensors would cost more than the arithmetic: fixed steps over fixed buffers."""

    def __init__(self, setup: Setup, like: Tensor) -> None:
        self.setup, self.received = setup, 0
        with torch.inference_mode(False):  # the buffers must stay writable outside it
            self.samples = like.new_zeros(2, *like.shape[:-1], setup.latency + setup.stft.hop_length)
            """The input and the harmonic part, from the first sample of output in this hop on."""
            self.spectra, self.block = setup.silence(like, setup.sliding.lookahead + 1)

    def __getstate__(self) -> dict[str, Any]:
        """Steps hold addresses and views, so a copy makes its own."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def advance(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """As many samples of each part."""
        hop, latency, count = self.setup.stft.hop_length, self.setup.latency, samples.shape[-1]
        start = self.received % hop
        if start + count > hop:
            pieces = samples.tensor_split(list(range(hop - start, count, hop)), -1)
            harmonics, percussives = zip(*map(self.advance, pieces))
            return torch.cat(harmonics, -1), torch.cat(percussives, -1)
        inbox, delayed, total = self._whole_hop if count == hop else self._views(start, count)
        inbox.copy_(samples)
        ends_hop = count > 0 and start + count == hop
        for step in self._finish_frame if ends_hop else ():
            step()
        harmonic = without_lead_in(total, latency - self.received)
        parts = harmonic, delayed - harmonic
        for step in self._next_hop if ends_hop else ():
            step()
        self.received += count
        return parts

    def _views(self, start: int, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Where new samples go, and the delayed input and its harmonic part that they push out."""
        audio, total = self.samples.unbind()
        inbox = audio.narrow(-1, self.setup.latency + start, count)
        return inbox, audio.narrow(-1, start, count), total.narrow(-1, start, count)

    @cached_property
    def _whole_hop(self) -> tuple[Tensor, Tensor, Tensor]:
        return self._views(0, self.setup.stft.hop_length)

    @cached_property
    @torch.inference_mode(False)
    def _finish_frame(self) -> Steps:
        (audio, total), size, hop = self.samples.unbind(), self.setup.stft.n_fft, self.setup.stft.hop_length
        analysis, synthesis = self.setup.windows(audio)
        ready, newest = self.spectra[..., 0, :], self.spectra[..., -1, :]
        frame, masked = audio.new_zeros(*audio.shape[:-1], size), newest.new_zeros(newest.shape)
        target = total.narrow(-1, hop - 1, size)
        return [
            partial(torch.mul, audio[..., -size:], analysis, out=frame),
            lambda: newest.copy_(torch.fft.rfft(frame)),
            *self.setup.sliding.steps(self.block, newest, ready, masked),
            lambda: target.addcmul_(torch.fft.irfft(masked, size), synthesis),
        ]

    @cached_property
    @torch.inference_mode(False)
    def _next_hop(self) -> Steps:
        return [*sliding_steps(self.samples, -1, self.setup.stft.hop_length), *sliding_steps(self.spectra, -2, 1)]


@plain_form
def open_stream(setup: Setup, first: Tensor) -> Stream | FusedStream:
    """For blocks such as the `first`."""
    return Stream(setup, first)


def _has_short_steps(setup: Setup, first: Tensor) -> bool:
    return setup.sliding.has_steps and first.shape[-1] <= _MOST_FUSED_HOPS * setup.stft.hop_length


fast_form(of=open_stream, when=_has_short_steps, watched=False)(FusedStream)


def without_lead_in(part: Tensor, lead_in: int) -> Tensor:
    """A copy with zeros for what lies before the input's start, where masks spread its first samples."""
    part = part.clone()
    if lead_in > 0:
        part[..., :lead_in].zero_()
    return part
