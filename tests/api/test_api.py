"""What Python users call besides the layers, and what the command line says about itself."""

import inspect
import pickle
import re

import librosa as peer
import numpy as np
import pytest
import torch
from helpers import RATE, assert_near, sdr, song, two_microphones, write, write_song

import torch_hpss
from torch_hpss import HPSSError, StemDataset, create, functional, jobs, librosa, museval_sdr, separate_in_chunks
from torch_hpss.evaluation.museval_metrics import bss_eval
from torch_hpss.registry import METHODS

MODULES = (torch_hpss, functional, jobs, librosa.effects, librosa.decompose)
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__ if name != "functional"}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_object_is_documented(name):
    public, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert ">>>" in text.partition("Examples:")[2]
    if not (inspect.isclass(public) and (issubclass(public, Exception | tuple) or name == "Outcome")):
        described = " ".join(re.findall(r"^    ([\w, *]+):", text.partition("Args:")[2].partition("Returns:")[0], re.M))
        needed = set(inspect.signature(public).parameters) if name not in ("harmonic", "percussive") else {"y"}
        assert needed <= set(re.findall(r"\w+", described))
        assert "Returns:" in text


@pytest.mark.parametrize(("suffix", "error"), [(".wav", 0), (".FLAC", 2**-22)])
def test_save_then_load(tmp_path, suffix, error):
    x, path = (torch.rand(2, 4000, dtype=torch.float64) - 0.5).requires_grad_(), tmp_path / f"new/a{suffix}"
    torch_hpss.save(path, x, RATE)
    loaded, rate = torch_hpss.load(str(path))
    torch.testing.assert_close((loaded, rate), (x.detach().float(), RATE), rtol=0, atol=error)
    assert torch_hpss.load(path, 2 * RATE)[0].shape == (2, 8000)


def test_save_warns_of_scaling_and_a_refusal_leaves_the_old_file(tmp_path):
    with pytest.warns(UserWarning, match="scaled by 0.500"):
        torch_hpss.save(path := tmp_path / "a.flac", 2 * torch.ones(99), RATE)
    before = path.read_bytes()
    refused = {"NaN": torch.full((9,), torch.nan), "8 channels": torch.ones(9, 99), r"\(time,\)": torch.ones(2, 2, 99)}
    for cause, x in (refused | {"mT": torch.ones(2000, 2)}).items():
        with pytest.raises(HPSSError, match=cause):
            torch_hpss.save(path, x, RATE)
    for other, cause in ((tmp_path / "a.aac", "only be written"), (path / "b.wav", "cannot be written")):
        with pytest.raises(HPSSError, match=cause):
            torch_hpss.save(other, torch.ones(9), RATE)
    assert ([*tmp_path.iterdir()], path.read_bytes()) == ([path], before)
    path.write_bytes(before[:-9])
    with pytest.raises(HPSSError, match=r"a\.flac"):
        torch_hpss.load(path)


@pytest.mark.parametrize("name", ["median", "neural", "two-stage", "streaming"])
def test_chunks_give_the_result_of_one_call(name):
    layer, x = create(name, sample_rate=RATE), song(5)
    parts = separate_in_chunks(layer, x, chunk_size=9001)
    assert type(parts) is layer.result
    assert_near(torch.stack(parts), torch.stack(layer(x)))


def test_chunks_share_one_demixing():
    sources, layer = two_microphones(8), create("auxiva", sample_rate=RATE, n_iter=30)
    assert sdr(sources[0], separate_in_chunks(layer, sources.sum(0), chunk_size=5000).harmonic) > 10
    with pytest.raises(HPSSError, match="one sound"):
        separate_in_chunks(layer, sources)


SHIMS = [("effects", "hpss"), ("effects", "harmonic"), ("effects", "percussive"), ("decompose", "hpss")]


@pytest.mark.parametrize(("module", "name"), SHIMS)
@pytest.mark.parametrize("options", [{}, {"kernel_size": [np.int64(9), 5], "margin": np.float32(2), "power": 1}])
def test_the_librosa_functions_have_its_signatures_and_results(module, name, options):
    ours, theirs = (getattr(getattr(package, module), name) for package in (librosa, peer))
    spelled = [[(p.name, p.kind, p.default) for p in inspect.signature(f).parameters.values()] for f in (ours, theirs)]
    assert spelled[0] == spelled[1]
    y = np.random.default_rng(0).standard_normal((2, 9000)).astype("float32")
    x = y if module == "effects" else peer.stft(y)
    for given in (x, x[0, ..., ::-1], np.broadcast_to(abs(x[0]).astype("float64"), x.shape)):
        actual, expected = ours(given, **options), theirs(given, **options)
        assert (type(actual), np.asarray(actual).dtype) == (type(expected), np.asarray(expected).dtype)
        assert_near(actual, expected)


def test_the_librosa_functions_refuse_what_they_cannot_honour():
    y = np.ones(4000)
    for given, options, cause in [
        (y, {"center": False}, "center"),
        (y, {"pad_mode": "reflect"}, "pad_mode"),
        (y, {"mask": True}, "mask"),
        (y.astype("int16"), {}, "floating point"),
        (y * np.nan, {}, "NaN"),
        (list(y), {}, "NumPy"),
    ]:
        with pytest.raises(HPSSError, match=cause):
            librosa.effects.percussive(given, **options)
    hard = [package.decompose.hpss(np.eye(40) + 1, mask=True, power=np.inf)[0] for package in (librosa, peer)]
    np.testing.assert_array_equal(*hard, strict=True)


def test_a_dataset_in_workers_gives_padded_batches_whose_parts_add_up(tmp_path):
    write_song(tmp_path / "train/long", 2)
    write_song(tmp_path / "train/short", 0.5, suffix=".flac", change=lambda _, x: x.expand(2, -1) / 2)
    write_song(tmp_path / "test/other", 1)
    dataset = StemDataset(tmp_path, subset="train", seconds=1)
    assert not torch.equal(dataset[0].mixture, dataset[0].mixture)
    (batch,) = torch.utils.data.DataLoader(dataset, 2, num_workers=1, collate_fn=StemDataset.collate)
    assert (batch.names, batch.lengths.tolist(), batch.sample_rate) == (["long", "short"], [8000, 4000], RATE)
    assert_near(batch.harmonic + batch.percussive, batch.mixture)
    assert_near(batch.percussive[1, 1, :4000], jobs.demo_song(RATE, 0.5).percussive[0] / 2)
    assert not batch.mixture[1, :, 4000:].any()
    whole = [example.mixture.shape[1] for example in StemDataset(tmp_path, sample_rate=2 * RATE)]
    assert whole == [32000, 16000, 8000]
    with pytest.raises(HPSSError, match="sample rate"):
        StemDataset.collate([dataset[0], dataset[1]._replace(sample_rate=1)])


def test_museval_sdr_of_a_padded_batch_is_musevals_for_each_item():
    truth, lengths = torch.randn(2, 4, 2, 5500), [5500, 3999, 400, 2000]
    truth[1, 0, :, 1000:2000], truth[0, 3] = 0, 0
    guess = truth + torch.randn_like(truth) * torch.linspace(0.01, 1, 5500)
    scores = museval_sdr(tuple(guess), tuple(truth), sample_rate=1000, lengths=lengths)
    for item, length in enumerate(lengths[:3]):
        windows = bss_eval(truth[:, item, :, :length], guess[:, item, :, :length], 1000)["SDR"]
        assert_near(scores[:, item], np.nanmedian(windows, 1))
    assert scores[:, 3].isnan().all()
    assert museval_sdr(9e29 * truth[0, 0, 0], 1e30 * truth[0, 0, 0], sample_rate=1000) == pytest.approx(20, abs=1e-3)


def test_version_and_methods(cli):
    assert cli("--version")[:2] == (0, f"torch-hpss {torch_hpss.__version__}\n")
    status, printed, _ = cli("methods")
    assert status == 0
    assert all(f"{name}: {method.use}" in printed for name, method in METHODS.items())
    assert all(text in printed for text in ("kernel_size=[31,31]", "hop_length=512", "n_iter=200"))
    assert "learnable" not in printed
    assert "Exponent of the soft mask" in cli("methods", "median")[1]
    assert cli("methods", "medain")[0] == 2


@pytest.mark.parametrize(
    ("flags", "wanted", "unwanted"),
    [
        (["--option", "kernel_size=17"], "belongs to median", "learnable"),
        (["--option", "learnabel=true"], "Choose from: weight", "learnable"),
        (["--method", "librosa"], "'median'", "ilrma"),
    ],
)
def test_suggestions_are_ones_that_work(cli, tmp_path, flags, wanted, unwanted):
    status, _, said = cli("separate", tmp_path, "-o", tmp_path / "out", *flags)
    assert (status, wanted in said, unwanted in said) == (2, True, False)


def test_files_of_one_name_keep_their_songs_names_and_drums_counts_its_hits(cli, tmp_path):
    files = [write(tmp_path / name, song()) for name in ("set/a/mixture.wav", "set/b/c/mixture.wav", "set/d/other.wav")]
    status, _, said = cli("drums", *files, "-o", tmp_path / "out")
    onsets = sorted((tmp_path / "out").rglob("onsets.csv"))
    assert [path.parent.relative_to(tmp_path / "out").as_posix() for path in onsets] == [
        "a/mixture",
        "b/c/mixture",
        "other",
    ]
    assert status == 0
    assert f" {3 * onsets[0].read_text().count('kick')} kick" in said


@pytest.mark.parametrize("bits", [16, 24])
def test_integer_samples_at_full_scale_come_back_from_flac_exactly(tmp_path, bits):
    top = 2 ** (bits - 1)
    samples = torch.cat([torch.tensor([-top, top - 1]), torch.randint(-top, top, (500,))]) / top
    torch_hpss.save(tmp_path / "a.flac", samples, RATE)
    assert torch.equal(torch_hpss.load(tmp_path / "a.flac")[0][0], samples)


@pytest.mark.parametrize("dtype", ["uint8", "int16", "int64"])
def test_integer_spectrograms_give_librosas_results(dtype):
    magnitudes = np.random.default_rng(0).integers(0, 200, (40, 50)).astype(dtype)
    ours, theirs = (np.stack(package.decompose.hpss(magnitudes)) for package in (librosa, peer))
    assert ours.dtype == theirs.dtype
    assert_near(ours, theirs)


def test_librosas_own_error_type_catches_ours_even_from_another_process():
    for call in (librosa.effects.harmonic, librosa.decompose.hpss):
        with pytest.raises(peer.ParameterError, match="margin") as caught:
            call(np.ones((40, 3000)), margin=0.5)
        returned = pickle.loads(pickle.dumps(caught.value))
        assert all(isinstance(returned, kind) for kind in (peer.ParameterError, librosa.ParameterError, HPSSError))


@pytest.mark.parametrize("name", ["median", "music", "neural"])
def test_frame_counts_are_those_of_each_clip_alone(name):
    features, lengths = torch_hpss.HPSSFeatures(torch_hpss.create(name, sample_rate=RATE)), [1, 96, 97, 512, 1999]
    assert features.frame_counts([0, *lengths]).tolist() == [0, *(features(torch.randn(n)).shape[-1] for n in lengths)]


def test_hints_lead_to_the_right_call(tmp_path):
    with pytest.raises(HPSSError, match=r"use waveform.float\(\) / 32768"):
        torch_hpss.save(tmp_path / "a.wav", torch.zeros(9, dtype=torch.int16), RATE)
    with pytest.raises(HPSSError, match="load_weights"):
        torch_hpss.create("neural", sample_rate=RATE, weights="run/weights.safetensors")
    with pytest.raises(HPSSError, match="use the method 'neural'"):
        torch_hpss.create("array", sample_rate=RATE)(torch.zeros(1, 999))
