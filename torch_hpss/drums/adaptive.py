"""The detector with no weights: the paper's adaptation and containment, on bands of the percussive part of `music`.

Every level is relative to the song's mean power or to its own adapted template.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..hpss.music import MusicHPSS
from ..ops.neighbours import moving_average
from . import pulse, templates
from .candidates import Hits, local_peaks, no_hits, rises, segments
from .templates import SHAPES, SILENCE_DB, Spectra

_LAG_SECONDS = 0.005
ONSET_HERTZ = {"kick": (40, 120), "snare": (150, 500), "hihat": (6000, 16000)}
_MERGE_FRAMES = {"kick": 4, "snare": 3, "hihat": 4}
"""Candidates this near count as one."""


class Rule(NamedTuple):
    """What counts as a hit, in dB."""

    level: float  # how far under the template a hit may be
    rise: float  # how sharply its band must rise
    presence: float  # the template's least level in the song, or the drum is taken to be absent
    roughness: float = 100.0  # the most spread across bins: cymbals, voices and strings have partials
    decay: float = -100.0  # the least fall in the mixture after the attack: sibilants swell, and strums hold
    alone: float = 0.0  # the least share of hits that no other drum explains, or the drum is taken to be absent
    beats: int = 0  # at how many of the four nearest beats of the drum's pulse a hit needs company
    on_pulse: float = 100.0  # the level that is enough, whatever else fails, with company at two of them


RULES = {
    "kick": Rule(level=-11, rise=3, presence=-20),
    "snare": Rule(level=-6, rise=9, presence=-25, decay=2, on_pulse=-13),
    "hihat": Rule(level=-16, rise=7, presence=-45, roughness=4.5, decay=1, alone=0.2, beats=1, on_pulse=-21),
}


class Analysis(NamedTuple):
    spectra: Spectra
    roughness: Tensor  # (frames,): the spread in dB across the bins from 7 to 10 kHz, over the next 60 ms


class Evidence(NamedTuple):
    """Measurements at one drum's candidates, for a `Rule` to judge."""

    times: Tensor
    level: Tensor
    rise: Tensor
    roughness: Tensor
    decay: Tensor
    template: Tensor


def analyse(waveform: Tensor, sample_rate: int) -> Analysis:
    percussive = MusicHPSS(sample_rate=sample_rate)(waveform).percussive
    bins = templates.bin_power(waveform, sample_rate)
    spectra, reference = templates.analyse(bins, templates.bin_power(percussive, sample_rate), sample_rate)
    top = min(10000 / (sample_rate / 2), 0.92) * len(bins)
    high = moving_average(pad(bins[int(0.7 * top) : int(top)], (0, 4)), 6, -1)[:, 4:]
    return Analysis(spectra, templates.decibels(high, reference).std(0))


def gather(analysis: Analysis, drum: str, seed: Tensor) -> Evidence:
    """Find a drum's candidates, adapt `seed` to them, and measure each against the result."""
    spectra, merge = analysis.spectra, _MERGE_FRAMES[drum]
    levels = spectra.of(drum)[templates.between(spectra.hertz, *ONSET_HERTZ[drum])]
    rise = rises(levels, 2, SILENCE_DB).clamp_max(20).mean(0)
    if drum == "hihat":
        starts = local_peaks(rise, merge, 1.5)
    else:
        strength = rises(10 ** (levels / (20 if drum == "kick" else 40)), 2, 0.0).mean(0)
        starts = local_peaks(strength, merge, strength.max() * (0.03 if drum == "kick" else 0.1))
    adapted = templates.adapt(spectra, drum, seed, starts)
    envelope = segments(spectra.mixture[adapted.bands].mean(0, keepdim=True), starts, 9, SILENCE_DB)[:, 0]
    return Evidence(
        times=(starts.double() * spectra.step - _LAG_SECONDS).clamp_min(0),
        level=adapted.levels,
        rise=rise[starts],
        roughness=analysis.roughness[starts],
        decay=envelope[:, :3].mean(1) - envelope[:, 6:].mean(1),
        template=adapted.template,
    )


def decide(evidence: Evidence, rule: Rule, others: Tensor) -> Hits:
    """The candidates that pass `rule`. `others` are the times of the drums already found."""
    hit = (evidence.level > rule.level) & (evidence.rise > rule.rise)
    hit &= (evidence.roughness < rule.roughness) & (evidence.decay > rule.decay)
    times = evidence.times[hit]
    alone = ((times[:, None] - others).abs() > 0.045).all(1)
    if evidence.template.max() < rule.presence or alone.sum() < rule.alone * len(times):
        return no_hits(evidence.template)
    if len(times) >= pulse.LEAST_HITS:
        beats = pulse.support(evidence.times, times)
        hit = (hit & (beats >= rule.beats)) | ((beats >= 2) & (evidence.level > rule.on_pulse))
    return Hits(evidence.times[hit], 10 ** (evidence.level[hit] / 20), evidence.template)


def detect(waveform: Tensor, sample_rate: int, seeds: dict[str, Tensor]) -> dict[str, Hits]:
    """The hits in (channel, time), from each drum's one-shot."""
    analysis, found = analyse(waveform, sample_rate), {}
    others = waveform.new_zeros(0, dtype=torch.float64)
    for drum, rule in RULES.items():
        evidence = gather(analysis, drum, templates.seed_template(seeds[drum], sample_rate, SHAPES[drum].frames))
        found[drum] = decide(evidence, rule, others)
        others = torch.cat([others, found[drum].times])
    return found
