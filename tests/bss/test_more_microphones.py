"""`array` on three to eight microphones."""

from functools import cache

import pytest
import torch
from helpers import assert_near, sdr, write_song

from torch_hpss import HPSSError, create, functional, jobs
from torch_hpss.datasets.demo import demo_song
from torch_hpss.datasets.rooms import simulate_responses, source_images

RATE = 4000


@cache
def images(microphones, seconds=2.0, rate=RATE):
    """(part, microphone, time)."""
    room = {"size": (5, 4.6, 2.6), "reverberation": 0.3, "spacing": 0.06, "angles": (50, 130), "distance": 1.8}
    stems, responses = demo_song(rate, seconds), simulate_responses(rate, **room, microphones=microphones)
    return torch.stack(source_images([stems.harmonic, stems.percussive], responses))


def array(**options):
    return create("array", sample_rate=RATE, **options)


def test_four_microphones_beat_two_at_every_microphone():
    parts, layer = images(4, 12.0, 8000), create("array", sample_rate=8000)
    found = layer(parts.sum(0)).percussive
    for microphone in range(4):
        pair = layer(parts.sum(0)[[microphone, abs(microphone - 1)]]).percussive
        gain = sdr(parts[1, microphone], found[microphone]) - sdr(parts[1, microphone], pair[0])
        assert gain > (3 if microphone == 0 else 1)


@pytest.mark.parametrize(("microphones", "guide"), [(3, "neural"), (5, "median"), (8, "neural")])
def test_every_level_agrees(microphones, guide):
    seen, (harmonic, drums) = [], images(microphones)
    layer, x = array(guide=guide, n_iter=2, callback=lambda *given: seen.append(given)), harmonic + drums
    demixing, spectrogram = layer.demixing(x), layer.stft.forward(x)
    assert [index for index, _ in seen] == [0, 1]
    assert torch.equal(seen[1][1].harmonic, demixing.harmonic)
    parts = layer.demix(x, demixing)
    assert sdr(drums, parts.percussive) > sdr(drums, x / 2) + 3
    found = functional.array_hpss(spectrogram, sample_rate=RATE, guide=guide, n_iter=2)
    assert sdr(parts.harmonic, layer.stft.inverse(layer.stft.real_ends(found.harmonic), x.shape[-1])) > 25
    sources = functional.project_back(demixing.matrices, spectrogram)
    assert sdr(torch.view_as_real(torch.stack(found)[:, 0]), torch.view_as_real(sources[:2, 0])) > 40


def test_items_of_a_padded_batch_are_independent():
    x, layer = images(3).sum(0).double(), array(n_iter=1)
    found = layer(torch.stack([x, 50 * x.flip(0), torch.nan * x]), [8000, 5555, 8000]).harmonic
    assert_near(found[0], layer(x).harmonic, 1e-6)
    assert_near(found[1, :, :5555], layer(50 * x.flip(0)[:, :5555]).harmonic, 1e-6)


def test_dead_copied_and_silent_channels_stay_finite_with_their_gradients():
    x = images(3, 1.0).sum(0)
    dead = x * torch.tensor([[1], [0], [1]])
    batch = torch.stack([x[[0, 0, 0]], x[[0, 1, 1]], dead, dead.roll(-1, 0), 0 * x]).requires_grad_()
    harmonic = array(n_iter=1)(batch).harmonic
    harmonic.square().sum().backward()
    assert harmonic.abs().max() < 3 * x.abs().max()
    assert batch.grad.isfinite().all()


@pytest.mark.parametrize("length", [1, 700])
def test_a_clip_shorter_than_the_window_is_shared_out(length):
    x = images(4).sum(0)[:, 1000 : 1000 + length]
    assert torch.stack(array()(x)).abs().max() < 3 * x.abs().max()


def test_the_gradient_is_that_of_finite_differences():
    x, layer = images(3, 1.0).sum(0).double(), array(guide="median", n_iter=1, n_fft=256, exact_gradient=True)
    x, direction, weights = x + 1e-2 * torch.randn_like(x), torch.randn_like(x), torch.randn_like(x)
    (gradient,) = torch.autograd.grad(layer(x.requires_grad_()).harmonic, x, weights)
    with torch.no_grad():
        change = (layer(x + 1e-9 * direction).harmonic - layer(x - 1e-9 * direction).harmonic) / 2e-9
    assert (gradient * direction).sum().item() == pytest.approx((change * weights).sum().item(), rel=1e-3)


def test_nine_microphones_are_refused():
    with pytest.raises(HPSSError, match="at most 8 channels, got 9"):
        array()(torch.zeros(9, 900))


def test_scores_in_a_room_record_its_microphones_unless_they_are_two_as_in_earlier_releases(tmp_path):
    write_song(tmp_path / "songs/a")
    for microphones in (2, 3):
        room = {"microphones": microphones, "sample_rate": RATE, "reverberation": 0.15}
        config, methods = {"evaluate": {"room": room, "ideal_mask": False}}, ["array", "tfmbss"]
        outcome = jobs.evaluate(tmp_path / "songs", tmp_path / "out", methods=methods, config=config)
        assert ["got 3" in failure for failure in outcome.failures] == [True] * (microphones - 2)
        stored = "".join(path.read_text() for path in (tmp_path / "out").rglob("*.json") if path.name != "summary.json")
        assert ('"microphones"' in stored) == (microphones == 3)
