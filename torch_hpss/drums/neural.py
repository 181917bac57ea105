"""The default detector: a network finds the hits, and each drum's template is then adapted to them."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..networks.frozen import FrozenNetwork
from ..networks.shipped import shipped_module
from ..ops.levels import energy
from . import templates
from .candidates import Hits, kth_smallest, local_peaks
from .features import Features, extract_features, transform
from .network import DrumNetwork
from .repeats import repeated
from .seeds import DRUMS

VERSION = 1
_REPEAT_WEIGHT, _THRESHOLD = 4.0, 1.5
"""In log-odds: what repeats add to a candidate, and what it needs. Chosen on songs of the corpus's held-out files."""
_NARROW_HERTZ, _NARROW_HIHAT_THRESHOLD = 10000, 0.0
"""In audio with nothing above this, most of a hi-hat is cut off, and the network is never sure of one."""
_FAINTEST_CANDIDATE = 0.05
_MERGE_FRAMES = 3
_LEAD_IN_FRAMES, _HEAD_FRAMES, _OPENING_FRAMES = 18, 260, 2


def one_channel(waveform: Tensor) -> Tensor:
    """The mean of (channel, time), as (1, time). A channel that opposes the loudest one is first turned over."""
    loudest = waveform[waveform.square().sum(1).argmax()]
    return (waveform * torch.where((waveform * loudest).sum(1, keepdim=True) < 0, -1, 1)).mean(0, keepdim=True)


def peaks(chances: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
    """The frames at which `chances` peaks, and the same to a fraction of a frame."""
    frames = local_peaks(chances, _MERGE_FRAMES, threshold)
    before, at, after = pad(chances, (1, 1)).unfold(0, 3, 1)[frames].double().unbind(1)
    return frames, frames + (after - before) / (before + at + after)


def is_narrow(waveform: Tensor, sample_rate: int) -> bool:
    """Whether the band above `_NARROW_HERTZ` is 40 dB under the octave below it, whatever rate it is stored at."""
    powers = energy(transform(sample_rate).forward(waveform)).sum(-1)
    edge = round(_NARROW_HERTZ / (sample_rate / 2) * (len(powers) - 1))
    return bool(powers[edge:].sum() <= 1e-4 * powers[edge // 2 : edge].sum())


def _predicted(heard: Features) -> tuple[Tensor, Tensor]:
    """The log-odds that each sound starts, and each drum's amplitude if it does: both (sound, frames)."""
    network = FrozenNetwork(shipped_module, DrumNetwork, "drums", VERSION).on_device_of(heard.features)
    odds, levels = (x[0].T for x in network(heard.features))
    return odds, (levels + heard.reference / 2).exp()


def _with_opening(found: tuple[Tensor, Tensor], mono: Tensor, sample_rate: int) -> tuple[Tensor, Tensor]:
    """The network takes a sound in its first frames for one that began earlier, so it hears those again after silence.

    Silence before the whole song would make it less sure of the later hits.
    """
    hop, count = transform(sample_rate).hop_length, min(_OPENING_FRAMES, found[0].shape[1])
    head = pad(mono[:, : _HEAD_FRAMES * hop], (_LEAD_IN_FRAMES * hop, 0))
    odds, amplitudes = (x[:, _LEAD_IN_FRAMES:][:, :count] for x in _predicted(extract_features(head, sample_rate)))
    odds = torch.maximum(odds, found[0][:, :count])
    return torch.cat([odds, found[0][:, count:]], 1), torch.cat([amplitudes, found[1][:, count:]], 1)


def detect(waveform: Tensor, sample_rate: int, seeds: dict[str, Tensor]) -> dict[str, Hits]:
    """The hits in (channel, time), and their templates from each drum's one-shot."""
    hop, mono = transform(sample_rate).hop_length, one_channel(waveform)
    heard = extract_features(mono, sample_rate)
    odds, amplitudes = _with_opening(_predicted(heard), mono, sample_rate)
    mixed, struck = (templates.bin_power(x, sample_rate) for x in (mono, heard.percussive))
    spectra, found = templates.analyse(mixed, struck, sample_rate)[0], {}
    chances = odds[: len(DRUMS)].sigmoid()
    evidence = odds[: len(DRUMS)] + _REPEAT_WEIGHT * repeated(chances)
    for index, drum in enumerate(DRUMS):
        frames, exact = peaks(chances[index], _FAINTEST_CANDIDATE)
        is_cut_off = drum == "hihat" and is_narrow(mono[0], sample_rate)
        is_hit = evidence[index, frames] > (_NARROW_HIHAT_THRESHOLD if is_cut_off else _THRESHOLD)
        frames, exact = frames[is_hit], exact[is_hit]
        times = exact * (hop / sample_rate)
        starts = (times / spectra.step + 0.5).round().long().clamp_max(spectra.mixture.shape[1] - 1)
        seed = templates.seed_template(seeds[drum], sample_rate, templates.SHAPES[drum].frames)
        adapted = templates.adapt(spectra, drum, seed, starts)
        # The network understates differences in level, and the template overstates them.
        strengths = (amplitudes[index, frames] * 10 ** (adapted.levels / 20)).sqrt()
        if len(frames):
            strengths = strengths / kth_smallest(strengths[adapted.sources], (len(adapted.sources) + 1) // 2, 0)[0]
        found[drum] = Hits(times, strengths, adapted.template)
    return found
