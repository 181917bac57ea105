"""`bss_eval` beside museval: its speed, and how far the two agree on real and awkward references."""

from functools import partial
from statistics import median

import torch
from torch import Tensor

from torch_hpss import bss_eval
from torch_hpss.datasets.songs import find_songs
from torch_hpss.evaluation import museval_metrics
from torch_hpss.evaluation.scores import ideal_mask

from .harness import Setup, ms, table, times
from .song_quality import stempeg_excerpt

_RATE = 44100


def masked(references: Tensor) -> Tensor:
    """Estimates of (source, channel, time), by the ideal mask."""
    return torch.stack(list(ideal_mask(references.sum(0), {str(n): x for n, x in enumerate(references)}).values()))


def below(x: Tensor, hertz: int) -> Tensor:
    spectrum = torch.fft.rfft(x.double())
    spectrum[..., hertz * x.shape[-1] // _RATE :] = 0
    return torch.fft.irfft(spectrum, x.shape[-1]).float()


def in_16_bits(x: Tensor) -> Tensor:
    return (x * 2**15).round() / 2**15


def by_museval(references: Tensor, estimates: Tensor, rate: int = _RATE) -> Tensor:
    return torch.stack(list(museval_metrics.bss_eval(references, estimates, rate).values()))


def stereo_stems() -> Tensor:
    return torch.stack(list(find_songs(stempeg_excerpt())[0].load().stems.values()))


def speed(setup: Setup) -> str:
    references = stereo_stems().repeat(1, 1, 5)[..., : 30 * _RATE].contiguous()
    estimates = masked(references)
    ours = partial(bss_eval, references.to(setup.device), estimates.to(setup.device), sample_rate=_RATE)
    own, peer = setup.race(ours, partial(by_museval, references, estimates))
    row = ["Four stereo sources of 30 s", ms(own), ms(peer), f"**{times(peer / own)}**"]
    return table(["SDR, ISR, SIR and SAR", "`bss_eval`", "museval", "Ratio"], [row])


def agreement(setup: Setup) -> str:
    songs = (torch.stack(list(song.load().stems.values())) for song in find_songs(setup.folder("songs")))
    mono = [stems[stems.flatten(1).any(1)] for stems in songs]
    first, stereo = mono[0], stereo_stems()
    dull_bass = torch.cat([below(first[:1], 5000), first[1:]])
    cases = {
        "The nine songs' stems, mono": mono,
        "The `stempeg` excerpt: stereo, AAC with a low-pass": [stereo],
        "The same in 16 bits": [in_16_bits(stereo)],
        "Mono stems stored as stereo": [first[..., : 7 * _RATE].repeat(1, 2, 1)],
        "A bass with nothing above 5 kHz, in 16 bits": [in_16_bits(dull_bass)],
        "The same in floating point": [dull_bass],
        "Every stem cut off at 16 kHz, in 16 bits": [in_16_bits(below(first, 16000))],
        "The same, in floating point": [below(first, 16000)],
        "Mono stems, panned in floating point": [first[..., : 7 * _RATE] * torch.tensor([[0.8], [0.3]])],
        "The excerpt with one stem made mono": [torch.cat([stereo[:1].mean(1, True).expand(1, 2, -1), stereo[1:]])],
    }
    rows = []
    for title, items in cases.items():
        gaps, sirs = [], []
        for references in items:
            theirs = by_museval(references, estimates := masked(references))
            ours = torch.stack(bss_eval(references, estimates, sample_rate=_RATE))
            assert torch.equal(ours.isfinite(), theirs.isfinite())
            again = by_museval(0.7 * references.double(), 0.7 * estimates.double())
            gaps.append([float((other - theirs).nan_to_num().abs().max()) for other in (ours, again)])
            sirs.append(float(ours[2].nanmedian()))
        rows.append([title, *(f"{max(column):.3f}" for column in zip(*gaps)), f"{median(sirs):.1f}"])
    return table(["References", "Ours against museval", "museval against itself", "Our median SIR"], rows)


SPEED, QUALITY = {"bss-eval": speed}, {"bss-eval-agreement": agreement}
