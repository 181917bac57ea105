"""Each feature against librosa, 0.11 or 1.0: to 1e-4 of the peak, or 2e-2 behind the constant-Q transform."""

import inspect

import librosa
import numpy as np
import pytest
import torch
from helpers import assert_near, song
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_hpss import features, load

SR = 22050
PEERS = {name: getattr(librosa.feature, name, None) or getattr(librosa, name, None) for name in features.__all__}
PEERS["onset_strength"] = librosa.onset.onset_strength
ON_CQT = ("cqt", "chroma_cqt", "tonnetz")
Y = song(2.5, SR)
CASES = {
    "melspectrogram": [
        {"n_mels": 64, "fmax": 8000},
        {"sr": 16000, "n_fft": 400, "hop_length": 160, "n_mels": 40, "fmin": 60, "htk": True, "norm": None, "power": 1},
        {
            "n_fft": 511,
            "win_length": 300,
            "hop_length": 700,
            "window": "hamming",
            "n_mels": 20,
            "norm": 2,
            "power": 0.6,
        },
        {"center": False, "hop_length": 300, "n_mels": 1},
        {"pad_mode": "reflect", "hop_length": None, "norm": np.inf},
    ],
    "mfcc": [
        {"n_mfcc": 13, "lifter": 22, "n_mels": 40, "hop_length": 256},
        {"dct_type": 3, "mel_norm": None},
        {"dct_type": 3, "norm": None},
        {"norm": None, "n_mfcc": 50, "n_mels": 30},
    ],
    "rms": [{"frame_length": 401, "hop_length": 160}, {"center": False}, {"pad_mode": "reflect", "frame_length": 100}],
    "cqt": [
        {"hop_length": 160, "sr": 16000},
        {"hop_length": 441, "n_bins": 50, "fmin": 110.0, "tuning": 0.3},
        {"bins_per_octave": 24, "n_bins": 190, "scale": False, "tuning": None},
        {"filter_scale": 0.5, "sparsity": 0.0, "n_bins": 30},
        {"n_bins": 5, "fmin": 500.0, "hop_length": 64},
        {"sr": 44100, "hop_length": 1024},
    ],
    "chroma_stft": [
        {"tuning": 0.2, "n_chroma": 24, "norm": 2},
        {"n_fft": 4096, "hop_length": 1000, "norm": None, "octwidth": None, "base_c": False},
        {"norm": 1, "ctroct": 4.0, "sr": 8000, "n_fft": 513},
    ],
    "chroma_cqt": [
        {"bins_per_octave": None, "norm": 1, "tuning": -0.2},
        {"fmin": 110.0, "n_octaves": 5, "n_chroma": 24, "bins_per_octave": 48, "norm": None},
        {"hop_length": 160, "sr": 16000},
    ],
    "tonnetz": [{"hop_length": 256, "bins_per_octave": 12}],
    "onset_strength": [
        {"lag": 2, "max_size": 4, "fmax": 8000, "n_mels": 60},
        {"aggregate": np.median, "hop_length": 160, "n_fft": 1024},
        {"detrend": True, "center": False, "aggregate": np.max},
    ],
    "tempogram": [{"win_length": 75, "hop_length": 256, "norm": 2}, {"win_length": 30, "center": False, "norm": None}],
    "tempo": [
        {"start_bpm": 60, "std_bpm": 0.5, "ac_size": 2.0, "hop_length": 256},
        {"aggregate": None, "max_tempo": 100},
    ],
    "estimate_tuning": [{"bins_per_octave": 36}, {"resolution": 0.05, "fmin": 300, "fmax": 2000, "threshold": 0.3}],
}


def assert_as_librosas(name, options, **inputs):
    expected = PEERS[name](**{key: x.numpy() for key, x in inputs.items()}, **options)
    found = getattr(features, name)(**inputs, **options)
    assert found.shape == np.shape(expected)
    assert_near(found, expected, 2e-2 if name in ON_CQT and "y" in inputs else 1e-4)


@pytest.mark.filterwarnings("ignore:n_fft=.* is too large")
@pytest.mark.parametrize(
    ("name", "options"),
    [(name, x) for name in CASES for x in [{}, *CASES[name]]],
    ids=lambda x: x if isinstance(x, str) else ",".join(x),
)
def test_from_a_waveform(name, options):
    assert_as_librosas(name, options, y=Y)


@pytest.mark.parametrize("title", ["Rock", "80sRock"])
def test_every_feature_of_a_real_song(data, title):
    y = load(data / f"songs/{title}/mixture.flac", sample_rate=SR, duration=8)[0].mean(0)
    for name in CASES:
        assert_as_librosas(name, {}, y=y)


def test_from_a_spectrogram_or_an_envelope():
    z = torch.from_numpy(librosa.stft(Y.numpy(), n_fft=1024))
    levels, bins = (
        features.power_to_db(features.melspectrogram(y=Y)),
        features.cqt(Y, bins_per_octave=36, n_bins=100).abs(),
    )
    envelope = features.onset_strength(y=Y)
    for name, options, inputs in [
        ("melspectrogram", {}, {"S": z.abs() ** 2}),
        ("chroma_stft", {}, {"S": z.abs()}),
        ("estimate_tuning", {}, {"S": z}),
        ("rms", {"frame_length": 1024}, {"S": z}),
        ("rms", {"frame_length": 1025}, {"S": z.abs()}),
        ("mfcc", {}, {"S": levels}),
        ("onset_strength", {}, {"S": levels, "ref": levels.roll(1, 0)}),
        ("chroma_cqt", {"threshold": 0.3, "fmin": 50.0}, {"C": bins}),
        ("tonnetz", {}, {"chroma": bins[:24]}),
        ("tempogram", {"window": "hamming"}, {"onset_envelope": envelope}),
        ("tempo", {}, {"onset_envelope": envelope}),
        ("tempo", {"aggregate": np.median}, {"tg": features.tempogram(onset_envelope=envelope)}),
    ]:
        assert_as_librosas(name, options, **inputs)


@pytest.mark.parametrize("options", [{}, {"ref": np.max}, {"ref": np.median, "top_db": None}, {"ref": 3, "amin": 0.1}])
def test_decibels_are_librosas_of_each_item_alone(options):
    S = features.melspectrogram(y=Y * torch.tensor([[1.0], [1e-3]]))
    expected = [librosa.power_to_db(item.numpy(), **options) for item in S]
    assert_near(features.power_to_db(S, **options), np.stack(expected), 1e-5)


def test_ref_may_be_any_function_of_an_item_or_a_tensor():
    S = torch.rand(3, 2, 5, 7) * torch.rand(3, 2, 1, 1)
    expected = features.power_to_db(S, ref=torch.max)
    assert_near(features.power_to_db(S, ref=lambda item: item.max()), expected)
    assert_near(features.power_to_db(S, ref=S.amax((-2, -1), keepdim=True)), expected)


@pytest.mark.parametrize("name", features.__all__)
def test_the_arguments_and_defaults_are_librosas(name):
    ours, theirs = (inspect.signature(x).parameters for x in (getattr(features, name), PEERS[name]))
    for key in set(theirs) - {"axes", "dtype", "aggregate"}:
        assert (ours[key].kind, ours[key].default) == (theirs[key].kind, theirs[key].default), key


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=25)
@given(
    st.integers(1, 3000),
    st.integers(16, 600),
    st.integers(1, 700),
    st.integers(1, 40),
    st.sampled_from([None, "reflect"]),
)
def test_any_length_window_and_hop(length, n_fft, hop, n_mels, pad_mode):
    y, framing = torch.randn(length), {"hop_length": hop, "pad_mode": pad_mode or "constant"}
    assert_as_librosas("melspectrogram", {"n_fft": n_fft, "n_mels": n_mels} | framing, y=y)
    assert_as_librosas("rms", {"frame_length": n_fft} | framing, y=y)


@pytest.mark.parametrize(
    ("n_mels", "n_fft", "fmax"),
    [(128, 2048, None), (128, 256, None), (64, 512, None), (80, 400, 8000), (40, 2048, 14000), (128, 512, None)],
)
def test_empty_mel_bands_are_warned_of_when_librosa_warns(n_mels, n_fft, fmax, recwarn):
    options, counts = {"n_mels": n_mels, "n_fft": n_fft, "fmax": fmax}, []
    for function, y in ((features.melspectrogram, Y), (librosa.feature.melspectrogram, Y.numpy())):
        recwarn.clear()
        function(y=y, **options)
        counts.append(sum("mel" in str(x.message) for x in recwarn))
    assert counts[0] == counts[1]
