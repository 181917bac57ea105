"""Users' models in the jobs: as layers, by import path, as Demucs, and as teachers."""

import json
import subprocess
import sys
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import huggingface_hub
import numpy as np
import pytest
import torch
from demucs.apply import BagOfModels, apply_model
from demucs.htdemucs import HTDemucs
from helpers import RATE, assert_near, entries, read, sdr, song, write, write_song
from safetensors.torch import save_file
from torch import nn

from torch_hpss import HPSSError, create, jobs, wrap
from torch_hpss.datasets.demo import demo_song
from torch_hpss.jobs import separation
from torch_hpss.models.fingerprints import fingerprint

QUICK = {"evaluate": {"ideal_mask": False}}
MODULE = """
import logging, threading, torch, torch_hpss

class Net(torch.nn.Module):
    def __init__(self, share):
        super().__init__()
        self.share, self.names = torch.nn.Parameter(torch.tensor(share)), {"a", "b", "c"}
        self.log, self.lock = logging.getLogger("net"), threading.Lock()

    def forward(self, x):
        return x, self.share * x

def make(share=0.25):
    return torch_hpss.wrap(Net(share), sample_rate=8000)

def bare():
    return Net(0.5)
"""


class Gain(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight, self.scale, self.calls = nn.Parameter(torch.tensor(0.5)), 0.5, []
        self.dropout = nn.Dropout()

    def forward(self, x):
        self.calls.append(x.shape)
        return x, self.dropout(self.weight * self.scale * x)


@pytest.fixture
def module(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MODULE)
    yield tmp_path / "mine.py"
    sys.modules.pop("mine", None)


def test_a_changed_model_runs_again_and_an_unchanged_one_resumes(tmp_path):
    model, path = Gain(), write(tmp_path / "x.wav", song(1.0))

    def run(model, **options):
        return jobs.separate(path, tmp_path / "out", method=wrap(model, sample_rate=RATE, **options)).done

    assert [run(model), run(model), run(Gain())] == [1, 0, 0]
    assert model.dropout.training
    assert_near(read(tmp_path / "out/x/percussive.wav")[0], song(1.0) / 4)
    model.weight.data += 1e-6
    assert [run(model), run(model)] == [1, 0]
    model.scale = 0.4
    assert [run(model), run(model), run(model, chunk_seconds=5)] == [1, 0, 1]


def test_the_fingerprint_sees_code_closures_and_our_own_settings():
    def share(x, amount):
        return x, amount * x

    def closure(amount):
        return lambda x: share(x, amount)

    def layers():
        models = [lambda x: (x, x / 2), lambda x: (x, x / 3), lambda x: (x / 2, x), partial(share, amount=1)]
        models += [partial(share, amount=2), closure(1), closure(2), closure(torch.ones(1)), closure(torch.zeros(1))]
        ours = [create("median", sample_rate=RATE, **x) for x in ({}, {"power": 1}, {"window": "hamming"})]
        ours += [create("array", sample_rate=RATE, guide=guide) for guide in (None, *ours[:2])]
        return [*ours, create("streaming", sample_rate=RATE), *(wrap(model, sample_rate=RATE) for model in models)]

    used = layers()
    for layer in used:
        layer.eval()(torch.randn(2, 900))
    assert list(map(fingerprint, used)) == list(map(fingerprint, layers()))
    assert len(set(map(fingerprint, used))) == len(used)


def test_the_fingerprint_sees_through_compiled_models_and_slots():
    @dataclass(slots=True)
    class Options:
        amount: float

    def of(amount):
        model = Gain()
        model.options = Options(amount)
        return fingerprint(wrap(torch.compile(model), sample_rate=RATE))

    assert of(1.0) == of(1.0) != of(2.0)


def test_files_of_any_rate_length_and_channels_get_what_a_call_gives_and_a_bad_one_fails_alone(tmp_path, monkeypatch):
    def picky(x):
        return x, x / x.std(-1, keepdim=True) / 50

    monkeypatch.setattr(separation, "LONG_SAMPLES", 30000)
    monkeypatch.setitem(separation._CHUNK_SAMPLES, "cpu", 8000)
    files = {"a": (song(1.0), RATE), "b": (song(0.9), RATE), "long": (song(6.0, 11025).expand(2, -1), 11025)}
    for name, (samples, rate) in (files | {"silent": (torch.zeros(RATE), RATE)}).items():
        write(tmp_path / f"in/{name}.wav", samples, rate)
    wrapped = partial(wrap, picky, sample_rate=RATE, channels=1, chunk_seconds=0.8)
    outcome = jobs.separate(tmp_path / "in", tmp_path / "out", method=wrapped())
    assert outcome.failures == [
        f"{tmp_path}/in/silent.wav: the model picky gave NaN or infinite samples for finite input"
    ]
    for name, (samples, rate) in files.items():
        expected = wrapped(input_rate=rate)(samples).percussive
        assert_near(read(tmp_path / f"out/{name}/percussive.wav"), expected.view(-1, expected.shape[-1]))


def test_layers_are_scored_beside_names(tmp_path):
    folder = write_song(tmp_path / "song")
    methods = {"<b>mine": wrap(Gain(), sample_rate=RATE), "layer": create("filter", sample_rate=RATE), "name": "filter"}
    run = partial(jobs.evaluate, folder, tmp_path / "out", config=QUICK)
    rows = run(methods=methods).summary["methods"]
    assert list(rows) == [*methods, "scaled mixture"]
    assert rows["layer"]["scores"] == rows["name"]["scores"]
    assert rows["<b>mine"]["scores"]["percussive"] == pytest.approx(rows["scaled mixture"]["scores"]["percussive"])
    assert "&lt;b&gt;mine</b>: the model Gain, whose fingerprint" in (tmp_path / "out/report.html").read_text("utf-8")
    assert run(methods=methods).done == 0
    assert list(run(methods=[methods["<b>mine"], "filter"]).summary["methods"])[:2] == ["Gain", "filter"]
    with pytest.raises(jobs.UsageError, match=r"given as a Gain.*torch_hpss\.wrap"):
        run(methods=Gain())
    with pytest.raises(jobs.UsageError, match="built already"):
        run(methods=methods["layer"], options={"power": 1})


def test_an_import_path_resumes_in_another_process_until_its_code_changes(cli, module, tmp_path):
    path, before = write(tmp_path / "x.wav", song(1.0)), list(sys.path)
    command = ["separate", path, "-o", "out", "--method", "mine:make", "--option", "share=0.5"]
    assert (cli(*command)[0], sys.path) == (0, before)
    assert_near(read(tmp_path / "out/x/percussive.wav")[0], song(1.0) / 2)
    (tmp_path / "c.yaml").write_text("method: mine:make\noptions: {share: 0.5}")
    again = [sys.executable, "-P", "-m", "torch_hpss", *map(str, command[:4]), "--config", "c.yaml"]
    assert "1 already there" in subprocess.run(again, capture_output=True, text=True).stderr
    module.write_text(MODULE.replace("self.share * x", "-self.share * x"))
    del sys.modules["mine"]
    assert "1 done" in cli(*command)[2]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["mine.py:make"], "not an import path"),
        (["yours:make"], "No module named 'yours'"),
        (["mine:mak"], "has no attribute 'mak'"),
        (["mine:bare"], "gave a Net, which is not one of our layers"),
        (["mine:make", "--option", "shar=1"], "unexpected keyword argument 'shar'"),
        (["array", "--option", "guide=mine:bare"], "gave a Net"),
        (["demucs", "--option", "folder=nowhere"], "nowhere: no such folder"),
        (["demucs", "--option", "modle=x"], "Did you mean 'model'"),
        (["demucs", "--weights", "."], "has no htdemucs.safetensors"),
    ],
)
def test_a_wrong_model_gets_one_line(cli, module, flags, cause):
    status, _, said = cli("separate", "x.wav", "-o", "out", "--method", *flags)
    assert (status, said.count("\n"), cause in said) == (2, 1, True), said


def test_nothing_in_a_manifest_or_a_weights_file_is_imported(cli, module, tmp_path):
    path = write(tmp_path / "x.wav", song(0.5))
    jobs.separate(path, "out", method="filter")
    manifest = tmp_path / "out/manifest.json"
    manifest.write_text(manifest.read_text().replace('"filter"', '"mine:make"'))
    assert jobs.separate(path, "out", method="filter").done == 1
    details = {"format": "torch_hpss.weights", "version": "2", "details": json.dumps({"method": "mine:make"})}
    save_file({"x": torch.ones(1)}, "weights.safetensors", details)
    assert cli("separate", path, "-o", "out", "--weights", "weights.safetensors")[0] == 2
    assert "mine" not in sys.modules


SETTINGS = {"sources": ["drums", "bass", "other", "vocals"], "channels": 8, "depth": 2, "t_layers": 1, "t_heads": 2}
SETTINGS |= {"nfft": 512, "samplerate": RATE}


def write_demucs(folder, klass="demucs.htdemucs.HTDemucs"):
    """A bag of two small models with random weights, laid out as on its makers' hub."""
    folder.mkdir(exist_ok=True)
    models = [HTDemucs(**SETTINGS, segment=Fraction(6, 5)).eval() for _ in range(2)]
    settings = SETTINGS | {"segment": {"_type": "fraction", "numerator": 6, "denominator": 5}}
    for name, model in zip("ab", models):
        metadata = {"klass": klass, "args": "[]", "kwargs": json.dumps(settings)}
        save_file(model.state_dict(), folder / f"{name}.safetensors", metadata)
    (folder / "htdemucs.yaml").write_text("models: [a, b]\nweights: [[1, 0, 1, 1], [3, 1, 0, 1]]")
    return BagOfModels(models, [[1, 0, 1, 1], [3, 1, 0, 1]])


def test_demucs_from_a_folder_or_the_hub_equals_its_makers_own_code(cli, tmp_path, monkeypatch):
    bag, x = write_demucs(tmp_path / "w"), torch.stack([song(1.2), song(1.2, transpose=3)])
    expected, asked = apply_model(bag, x[None], shifts=0, split=False)[0, 0], []
    layer = create("demucs", sample_rate=RATE, folder=tmp_path / "w").train()
    assert_near(layer(x).percussive, expected)
    long = song(3.0).requires_grad_()
    assert torch.autograd.grad(layer(long).percussive.square().sum(), long)[0].any()
    monkeypatch.setattr(
        huggingface_hub, "hf_hub_download", lambda *given: asked.append(given) or tmp_path / "w" / given[1]
    )
    assert cli("separate", write(tmp_path / "x.wav", x), "-o", tmp_path / "out", "--method", "demucs")[0] == 0
    assert_near(read(tmp_path / "out/x/percussive.wav"), expected)
    assert asked == [("adefossez/HTDemucs", name) for name in ("htdemucs.yaml", "a.safetensors", "b.safetensors")]
    assert "fingerprint" in entries(tmp_path / "out")["x"]["settings"]
    for name, model in zip("ab", bag.models):
        (tmp_path / f"w/{name}.safetensors").unlink()
        package = {"klass": HTDemucs, "args": (), "kwargs": SETTINGS | {"segment": Fraction(6, 5)}}
        package["metrics"] = {"best": np.float64(1.5), "epochs": [np.int64(3)]}  # as in the published files
        torch.save(package | {"state": model.state_dict()}, tmp_path / f"w/{name}-0123abcd.th")
    assert_near(create("demucs", sample_rate=RATE, folder=tmp_path / "w")(x).percussive, expected)


def test_a_bag_runs_only_the_models_that_give_drums_on_the_segment_that_it_lists(tmp_path):
    models, x = write_demucs(tmp_path).models, torch.stack([song(0.8), song(0.8, transpose=3)])
    (tmp_path / "htdemucs.yaml").write_text("models: [a, b]\nweights: [[0, 1, 1, 1], [1, 0, 0, 0]]\nsegment: 0.8")
    expected = apply_model(BagOfModels(models, [[0, 1, 1, 1], [1, 0, 0, 0]], 0.8), x[None], shifts=0, split=False)[0]
    for residual, harmonic in ((False, x - expected[0]), (True, expected[1:].sum(0))):
        layer, calls = create("demucs", sample_rate=RATE, folder=tmp_path, residual=residual), []
        layer.model.members[0].register_forward_hook(lambda *_, calls=calls: calls.append(1))
        assert_near(torch.stack(layer(x)[:2]), torch.stack([harmonic, expected[0]]))
        assert (len(calls), layer.chunk) == (residual, 6400)


class _Opens:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


def test_demucs_weights_run_no_code_and_what_is_missing_gets_one_line(module, tmp_path, monkeypatch):
    load = partial(create, "demucs", sample_rate=RATE)
    write_demucs(tmp_path / "named", "mine.make")
    with pytest.raises(HPSSError, match="none of Demucs's"):
        load(folder=tmp_path / "named")
    torch.save({"klass": _Opens(tmp_path / "ran")}, tmp_path / "only.th")
    with pytest.raises(HPSSError, match="holds code, which is never run"):
        load(folder=tmp_path)
    assert ("mine" in sys.modules, (tmp_path / "ran").exists()) == (False, False)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", lambda *_: open(tmp_path / "offline"))  # noqa: SIM115
    with pytest.raises(HPSSError, match=r"^htdemucs.yaml could not be downloaded[^\n]*--option folder=DIR$"):
        load()
    monkeypatch.setitem(sys.modules, "demucs.hf", None)
    with pytest.raises(HPSSError, match=r"^[^\n]*pip install 'demucs>=4.1'$"):
        load()


def test_a_student_that_starts_worse_gains_on_a_song_that_it_has_not_heard(cli, module, tmp_path):
    for number in range(4):
        write(tmp_path / f"plain/{number}.flac", song(2.0, transpose=number))
    (tmp_path / "plain/broken.mp3").write_bytes(b"not audio")
    (tmp_path / "c.yaml").write_text("train: {batch_size: 2, crop_seconds: 1, warm_up: 2, learning_rate: 0.002}")
    unheard = demo_song(RATE, 3.0, 7)

    def score(weights):
        return sdr(unheard.percussive, jobs.load_weights(weights, sample_rate=RATE)(unheard.mixture).percussive)

    student = create("neural", sample_rate=RATE, frozen=False)
    for weight in student.parameters():
        weight.data += 0.7 * weight.data.std() * torch.randn_like(weight)
    jobs.save_weights(student, "start.safetensors")
    command = ["train", "plain", "-o", "run", "--config", "c.yaml", "--weights", "start.safetensors", "--steps", 12]
    status, _, said = cli(*command, "--teacher", "neural")
    assert (status, "broken.mp3" in said, "against the teacher's parts" in said) == (0, True, True), said
    assert score("run/weights.safetensors") > score("start.safetensors") + 2
    status, _, said = cli(*command, "--teacher", "mine:make")
    assert (status, "was trained with different teacher" in said) == (2, True)
    for flags, cause in {("--teacher", "array"): "cannot be a teacher", ("--option", "a=1"): "give --teacher"}.items():
        assert cause in cli("train", "plain", "-o", "other", *flags)[2]
