"""The default detector: the paper's adaptation and containment, on bands of the percussive part.

Every level is relative to the song's mean power or to its own adapted template.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..hpss.music import MusicHPSS
from ..ops.levels import energy
from ..ops.neighbours import moving_average
from ..ops.stft import STFT, window_size
from . import pulse
from .candidates import FRAME_SECONDS, Hits, kth_smallest, local_peaks, median_piece, no_hits, rises, segments

_BANDS, _LOWEST_HERTZ, _BANDS_AN_OCTAVE = 35, 40.0, 4
_SILENCE_DB = -100.0
_ROUNDS = 4
_LAG_SECONDS = 0.005


class Profile(NamedTuple):
    """Where to look for a drum."""

    onset_hertz: tuple[float, float]
    template_hertz: tuple[float, float]
    frames: int
    share: float  # of the candidates, which make the template
    merge: int = 4  # frames within which candidates count as one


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


PROFILES = {
    "kick": Profile((40, 120), (40, 150), 7, 0.12),
    "snare": Profile((150, 500), (150, 1000), 3, 0.2, merge=3),
    "hihat": Profile((6000, 16000), (6000, 16000), 4, 0.3),
}
RULES = {
    "kick": Rule(level=-11, rise=3, presence=-20),
    "snare": Rule(level=-6, rise=9, presence=-25, decay=2, on_pulse=-13),
    "hihat": Rule(level=-16, rise=7, presence=-45, roughness=4.5, decay=1, alone=0.2, beats=1, on_pulse=-21),
}


class Spectra(NamedTuple):
    """A song in quarter-octave bands, (bands, frames), in dB over its mean power."""

    hertz: Tensor
    mixture: Tensor
    percussive: Tensor
    roughness: Tensor  # (frames,): the spread in dB across the bins from 7 to 10 kHz, over the next 60 ms
    step: float


class Evidence(NamedTuple):
    """Measurements at one drum's candidates, for a `Rule` to judge."""

    times: Tensor
    level: Tensor
    rise: Tensor
    roughness: Tensor
    decay: Tensor
    template: Tensor


def _band_power(waveform: Tensor, sample_rate: int) -> tuple[Tensor, Tensor, Tensor]:
    """The power of (channel, time) in bands and in bins, and the bands' centres."""
    stft = STFT(window_size(2048 / 44100, sample_rate), round(FRAME_SECONDS * sample_rate), sample_rate * 1024 // 44100)
    power = energy(stft.forward(waveform)).mean(0)
    centres = _LOWEST_HERTZ * 2 ** (torch.arange(_BANDS).to(power) / _BANDS_AN_OCTAVE)
    centres = centres[centres < 0.47 * sample_rate, None]
    hertz = torch.arange(len(power)).to(power) * (sample_rate / stft.n_fft)
    return (1 - (hertz - centres).abs() / (0.19 * centres).clamp_min(22)).clamp_min(0) @ power, power, centres[:, 0]


def _decibels(power: Tensor, reference: Tensor) -> Tensor:
    return 10 * torch.log10(power / (reference + 1e-20) + 10 ** (_SILENCE_DB / 10))


def _between(hertz: Tensor, low: float, high: float) -> Tensor:
    """The bands in a range. Where the sample rate cuts the range off, the highest two stand in."""
    return (hertz >= torch.clamp_max(hertz[-2], low)) & (hertz <= high)


def analyse(waveform: Tensor, sample_rate: int) -> Spectra:
    """Channels are added as powers, so that opposite phases do not cancel."""
    mixture, bins, hertz = _band_power(waveform, sample_rate)
    percussive = _band_power(MusicHPSS(sample_rate=sample_rate)(waveform).percussive, sample_rate)[0]
    reference = mixture.sum(0).mean()
    top = min(10000 / (sample_rate / 2), 0.92) * len(bins)
    high = moving_average(pad(bins[int(0.7 * top) : int(top)], (0, 4)), 6, -1)[:, 4:]
    roughness = _decibels(high, reference).std(0)
    step = round(FRAME_SECONDS * sample_rate) / sample_rate
    return Spectra(hertz, _decibels(mixture, reference), _decibels(percussive, reference), roughness, step)


def seed_template(sound: Tensor, sample_rate: int, frames: int) -> Tensor:
    """A one-shot's bands in dB from its attack on."""
    power = _band_power(sound[None], sample_rate)[0]
    attack = rises(power.sum(0).sqrt(), 2, 0.0).argmax()
    return segments(_decibels(power, power.max()).clamp_min(-70), attack[None], frames, -70.0)[0]


def contained_level(pieces: Tensor, template: Tensor) -> Tensor:
    """The level at which each piece holds the template: the first quartile of their difference (equation 13).

    Other instruments only add to a piece, so they move the upper quartiles and not this one.
    """
    excess = (pieces - template).flatten(1)
    return kth_smallest(excess, excess.shape[1] // 4 + 1, 1)[0]


def gather(spectra: Spectra, drum: str, seed: Tensor) -> Evidence:
    """Find a drum's candidates, adapt `seed` to them, and measure each against the result."""
    profile = PROFILES[drum]
    onset_bands, bands = _between(spectra.hertz, *profile.onset_hertz), _between(spectra.hertz, *profile.template_hertz)
    # Little but drums lies above 6 kHz, and there HPSS would only cut the hi-hat's decay.
    levels = spectra.mixture if drum == "hihat" else spectra.percussive
    rise = rises(levels[onset_bands], 2, _SILENCE_DB).clamp_max(20).mean(0)
    if drum == "hihat":
        starts = local_peaks(rise, profile.merge, 1.5)
    else:
        strength = rises(10 ** (levels[onset_bands] / (20 if drum == "kick" else 40)), 2, 0.0).mean(0)
        starts = local_peaks(strength, profile.merge, strength.max() * (0.03 if drum == "kick" else 0.1))
    if drum == "hihat":  # bands that a lossy codec or resampling emptied say nothing about it
        typical = levels.quantile(0.9, dim=1)
        bands &= typical >= typical[bands].max() - 15
    pieces, template = segments(levels[bands], starts, profile.frames, _SILENCE_DB), seed[bands]
    for _ in range(_ROUNDS if len(starts) else 0):
        chosen = contained_level(pieces, template).topk(max(1, round(profile.share * len(starts)))).indices
        template = median_piece(pieces[chosen])
    envelope = segments(spectra.mixture[bands].mean(0, keepdim=True), starts, 9, _SILENCE_DB)[:, 0]
    return Evidence(
        times=(starts.double() * spectra.step - _LAG_SECONDS).clamp_min(0),
        level=contained_level(pieces, template),
        rise=rise[starts],
        roughness=spectra.roughness[starts],
        decay=envelope[:, :3].mean(1) - envelope[:, 6:].mean(1),
        template=template,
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
    spectra, found = analyse(waveform, sample_rate), {}
    others = waveform.new_zeros(0, dtype=torch.float64)
    for drum, profile in PROFILES.items():
        evidence = gather(spectra, drum, seed_template(seeds[drum], sample_rate, profile.frames))
        found[drum] = decide(evidence, RULES[drum], others)
        others = torch.cat([others, found[drum].times])
    return found
