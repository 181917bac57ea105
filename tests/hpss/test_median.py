import librosa
import numpy as np
import pytest
import torch
from helpers import RATE, assert_near, song

from torch_hpss import HPSSError, MedianHPSS, create, functional
from torch_hpss.ops.stft import STFT

pytestmark = pytest.mark.filterwarnings("ignore:n_fft")
OPTIONS = [
    {},
    {"kernel_size": (8, 17)},
    {"power": 1.0},
    {"power": 0.3},
    {"power": np.inf},
    {"margin": (1.0, 3.0)},
    {"margin": 2, "power": 4},
]


@pytest.mark.parametrize("options", [*OPTIONS, {"n_fft": 511, "hop_length": 100}, {"n_fft": 512, "win_length": 300}])
def test_waveforms_equal_librosa(options):
    x = song().double()
    for ours, theirs in zip(MedianHPSS(**options)(x), librosa.effects.hpss(x.numpy(), **options), strict=True):
        assert_near(ours, theirs, 1e-9)


@pytest.mark.parametrize("level", [1e-30, 1e-8, 1.0, 32768.0, 1e30])
def test_equals_librosa_at_any_level(level):
    x = torch.cat([song(), torch.zeros(20000), song(0.5)])
    assert_near(torch.stack(MedianHPSS()(x * level)) / level, np.stack(librosa.effects.hpss(x.numpy())))


@pytest.mark.parametrize("length", [1, 7, 511, 1025, 2049, 700_000])
def test_equals_librosa_at_any_length(length):
    x = torch.randn(length)
    assert_near(torch.stack(MedianHPSS(kernel_size=7)(x)), np.stack(librosa.effects.hpss(x.numpy(), kernel_size=7)))


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("mask", [False, True])
def test_spectrograms_and_masks_equal_librosa(options, mask):
    spectrogram = librosa.stft(torch.cat([song(), torch.zeros(20000)]).double().numpy())
    for given in (spectrogram, np.abs(spectrogram)):
        ours = functional.median_hpss(torch.from_numpy(given), mask=mask, **options)
        assert_near(torch.stack(ours), np.stack(librosa.decompose.hpss(given, mask=mask, **options)) * 1.0, 1e-9)


@pytest.mark.parametrize(
    "window",
    [
        *("hamming", "blackman", "blackmanharris", "nuttall", "flattop", "boxcar", "bartlett", "cosine"),
        *(("kaiser", 8.0), ("gaussian", 90.0), np.hanning, np.hanning(512)),
    ],
)
def test_windows_equal_librosa(window):
    x = song().double()
    harmonic = librosa.decompose.hpss(librosa.stft(x.numpy(), n_fft=512, window=window))[0]
    expected = librosa.istft(harmonic, n_fft=512, window=window, length=len(x))
    assert_near(MedianHPSS(n_fft=512, window=window)(x).harmonic, expected, 1e-9)


@pytest.mark.parametrize("n_fft", [8, 9, 14])
def test_the_transform_has_exact_first_and_second_gradients(n_fft):
    x = torch.randn(2, 31, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(STFT(n_fft, 3).forward, x)
    assert torch.autograd.gradgradcheck(STFT(n_fft, 3).forward, x)


def test_the_residual_completes_the_sum():
    x = song()
    parts = MedianHPSS(margin=3, residual=True)(x)
    assert_near(sum(parts), x, 1e-6)
    assert parts.residual.std() > 0.1 * x.std()
    assert not MedianHPSS(residual=True)(x).residual.any()


def test_kernels_in_seconds_and_hertz():
    layer = create("median", sample_rate=22050, kernel_seconds=0.4, kernel_hertz=500)
    assert layer.kernel_size == (17, 47)  # 0.4 s is 17.2 hops; 500 Hz is 46.4 bins


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"margin": 0.5}, "margin must be at least 1"),
        ({"power": 0}, "power must be above 0"),
        ({"power": float("nan")}, "power"),
        ({"kernel_size": (3, 5, 7)}, "kernel_size .* pair"),
        ({"kernel_size": 10**6}, "kernel_size .* to 4095"),
        ({"n_fft": 2**30}, "n_fft"),
        ({"hop_length": 4096}, "gaps"),
        ({"window": "han"}, "Did you mean 'hann'"),
        ({"kernel_size": 3, "kernel_seconds": 1}, "not both"),
        ({"kernal_size": 3}, "Did you mean 'kernel_size'"),
    ],
)
def test_bad_options_name_the_cause(options, cause):
    with pytest.raises(HPSSError, match=cause):
        create("median", sample_rate=RATE, **options)


@pytest.mark.parametrize(
    ("waveform", "lengths", "cause"),
    [
        (torch.zeros(100, dtype=torch.int16), None, "floating point"),
        (torch.zeros(44100, 2), None, "time must be the last axis"),
        (torch.zeros(2, 0), None, "empty"),
        (np.zeros(100), None, "torch.Tensor"),
        (torch.zeros(9, 9, dtype=torch.cfloat), None, "must be real"),
        (torch.zeros(2, 100), [100, 101], "lengths .* 0 to 100"),
        (torch.zeros(2, 100), [1, 2, 3], "batch shape"),
        (torch.zeros(2, 100), torch.tensor([0.5, 1.0]), "whole numbers"),
    ],
)
def test_bad_input_names_the_cause(waveform, lengths, cause):
    with pytest.raises(HPSSError, match=cause):
        MedianHPSS()(waveform, lengths)
