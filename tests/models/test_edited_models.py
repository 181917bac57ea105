"""A job notices every edit to a user's model, and runs it as its author meant it to run."""

import functools
import json
import os
import random
import subprocess
import sys
import warnings

import pytest
import torch
from helpers import RATE, assert_near, entries, read, song, write
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import nn

from torch_hpss import HPSSError, jobs, wrap
from torch_hpss.models.fingerprints import fingerprint
from torch_hpss.models.responses import response, responses_agree

MAKE = "import torch_hpss\n{}\ndef make():\n    return torch_hpss.wrap(model, sample_rate=8000)\n"
# The limit of 9 is far over the fixed signal's level, so only the fingerprint can show that it was edited.
EDITED = "def limit():\n    return 9.0\n"
PROGRAMS = {
    "attribute": ("import aside\ndef model(x):\n    return x, x.clamp(max=aside.limit())", "aside.py"),
    "inner import": ("def model(x):\n    from aside import limit\n    return x, x.clamp(max=limit())", "aside.py"),
    "relative import": (
        "def model(x):\n    import kit.entry\n    return x, x.clamp(max=kit.entry.limit())",
        "kit/deep/values.py",
    ),
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    write(tmp_path / "x.wav", song(0.5))
    yield tmp_path
    forget_modules()


def forget_modules():
    for name in [name for name in sys.modules if name.partition(".")[0] in ("theirs", "aside", "kit")]:
        del sys.modules[name]


def separate(method):
    said = []
    outcome = jobs.separate("x.wav", "out", method=method, progress=lambda event: said.append(event.message or ""))
    assert outcome.failures == []
    return outcome.done, " ".join(said)


@pytest.mark.parametrize("kind", PROGRAMS)
def test_an_edit_to_any_of_the_users_modules_runs_again_and_a_comment_does_not(folder, kind):
    program, edited = PROGRAMS[kind]
    (folder / "kit/deep").mkdir(parents=True)
    (folder / "kit/__init__.py").touch()
    (folder / "kit/entry.py").write_text("def limit():\n    from .deep import values\n    return values.limit()")
    (folder / "theirs.py").write_text(MAKE.format(program))
    done = []
    for text in (EDITED, EDITED, f"# a remark\n{EDITED}", EDITED.replace("9", "8")):
        (folder / edited).write_text(text)
        forget_modules()
        done += [separate("theirs:make")[0], separate("theirs:make")[0]]
    assert done == [1, 0, 0, 0, 0, 0, 1, 0]


def cached(limit):
    find = functools.cache(lambda: limit)
    return lambda x: (x, x.clamp(max=find()))


def with_a_cached_property(limit):
    class Net(nn.Module):
        most = functools.cached_property(lambda _: limit)

        def forward(self, x):
            return x, x.clamp(max=self.most)

    return Net()


class Limiter(nn.Module):
    def __init__(self, limit=9.0):
        super().__init__()
        self.limit = limit

    def forward(self, x):
        return x, x.clamp(max=self.limit)


class Outer(nn.Module):
    def __init__(self, limit):
        super().__init__()
        self.inner = Limiter(limit)

    def forward(self, x):
        return self.inner(x)


def hooked(limit):
    (net := Limiter()).register_forward_hook(lambda _, __, parts: (parts[0], parts[1].clamp(max=limit)))
    return net


X = torch.ones(1, 1, 9)
KINDS = {
    "cache": cached,
    "cached_property": with_a_cached_property,
    "hook": hooked,
    "script": lambda limit: torch.jit.script(Outer(limit)),
    "trace": lambda limit: torch.jit.trace(Outer(limit), X),
    "traced function": lambda limit: torch.jit.trace(lambda x: (x, x.minimum(torch.tensor(limit))), X),
    "freeze": lambda limit: torch.jit.freeze(torch.jit.script(Outer(limit).eval())),
    "export": lambda limit: torch.export.export(
        Outer(limit), (X,), dynamic_shapes=[{2: torch.export.Dim("time")}]
    ).module(),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_model_runs_resumes_and_is_seen_to_change(folder, kind):
    with warnings.catch_warnings(action="ignore"):  # of TorchScript's end
        layers = [wrap(KINDS[kind](limit), sample_rate=RATE) for limit in (9.0, 9.0, 8.0)]
    assert [separate(layer)[0] for layer in layers] == [1, 0, 1]
    assert_near(read(folder / "out/x/percussive.wav")[0], song(0.5))
    assert not nn.Sequential(layers[0]).eval()[0].training


def test_what_no_fingerprint_sees_is_heard_in_the_response_but_rounding_is_not(folder, monkeypatch):
    layer, found = wrap(lambda x: (x, float(os.getenv("SHARE")) * x), sample_rate=RATE), []
    for share in ("0.5", "0.5005", "0.55"):
        monkeypatch.setenv("SHARE", share)
        found.append(separate(layer))
    assert [(done, "has changed" in said) for done, said in found] == [(1, False), (0, False), (1, True)]
    delayed = wrap(lambda x: (x, 0.55 * x.roll(1, -1)), sample_rate=RATE)
    assert not responses_agree(response(layer), response(delayed))


def test_a_random_model_is_told_of_and_still_resumes(folder):
    layer = wrap(lambda x: (x, x.roll(random.randrange(10**6), -1)), sample_rate=RATE)
    random.seed(0)
    (first, said), (second, _) = separate(layer), separate(layer)
    assert (first, second, "different results for the same input" in said) == (1, 0, True)


def test_a_folder_of_an_earlier_release_says_that_it_runs_a_users_model_again(folder):
    separate(layer := wrap(Limiter(), sample_rate=RATE))
    manifest = json.loads((folder / "out/manifest.json").read_text())
    del manifest["entries"][0]["settings"]["response"]
    manifest["entries"][0]["settings"]["fingerprint"] = "0" * 32
    (folder / "out/manifest.json").write_text(json.dumps(manifest))
    done, said = separate(layer)
    assert (done, "an earlier release" in said) == (1, True)
    assert entries(folder / "out")["x"]["settings"]["fingerprint"] == fingerprint(layer)


def test_the_running_script_may_change_around_its_model(folder):
    script = MAKE.format("def model(x):\n    return x, x / 2")
    script += "from torch_hpss import jobs\nprint(jobs.separate('x.wav', 'out', method=make()).done)\n"
    printed = []
    for more in ("", "unrelated = 1\n"):
        (folder / "script.py").write_text(script + more)
        printed.append(subprocess.run([sys.executable, "script.py"], capture_output=True, text=True).stdout)
    assert printed == ["1\n", "0\n"]


class Normalising(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.dropout = nn.BatchNorm1d(1), nn.Dropout()

    def split(self, x):
        return x, self.dropout(self.norm(x))


@pytest.mark.parametrize(
    "reach", [lambda net: net.split, lambda net: lambda x: net.split(x), lambda net: functools.partial(net.split)]
)
def test_a_network_behind_a_function_runs_in_evaluation_mode(folder, reach):
    separate(wrap(reach(net := Normalising()), sample_rate=RATE))
    assert_near(read(folder / "out/x/percussive.wav")[0], song(0.5), 1e-4)
    assert (net.training, net.dropout.training, int(net.norm.num_batches_tracked)) == (True, True, 0)


@pytest.mark.parametrize("length", [1, 1001, 8000, 8001, 20003])
@pytest.mark.parametrize("fits", [lambda n: n == 8000, lambda n: n % 16 == 0])
def test_a_model_that_takes_only_some_lengths_gets_those(length, fits):
    def model(x):
        assert fits(x.shape[-1])
        heard.append(x)
        return x, x / 4

    heard, x = [], torch.randn(length)
    assert_near(wrap(model, sample_rate=RATE, chunk_seconds=1)(x).percussive, x / 4, 1e-6)
    assert torch.equal(heard[-1][0, 0, :length], x[-8000:])


def test_names_that_are_not_understood_are_told_and_the_user_can_name_the_drums():
    def model(x):
        return torch.stack([x, 2 * x, 4 * x, 8 * x], 1)

    make = functools.partial(wrap, model, sample_rate=RATE, sources=["bombo", "redoblante", "bajo", "toms"])
    with pytest.warns(UserWarning, match=r"\['bombo', 'redoblante', 'bajo'\] are taken as harmonic.*drums="):
        assert make()(torch.ones(1)).percussive == 8
    assert make(drums=["bombo", "redoblante", "toms"])(torch.ones(1)).percussive == 11
    for drums, cause in (("bombo", "list of names"), (["bomba"], "Did you mean 'bombo'"), ([], "must name")):
        with pytest.raises(HPSSError, match=cause):
            make(drums=drums)
    with pytest.raises(HPSSError, match="give those too"):
        wrap(model, sample_rate=RATE, drums=["bombo"])


def train(songs, steps, **options):
    said, config = [], {"train": {"batch_size": 1, "crop_seconds": 0.3}}
    outcome = jobs.train(songs, "run", method="learned", steps=steps, config=config, progress=said.append, **options)
    return outcome.summary, " ".join(event.message or "" for event in said)


@pytest.mark.parametrize("teacher", [None, "filter"])
def test_training_runs_at_the_commonest_rate_and_names_it(folder, teacher):
    for name, rate in (("a", 8000), ("b", 11025), ("c", 11025)):
        for stem, samples in jobs.demo_song(rate, 1.0).stems.items():
            write(folder / f"songs/{name}/{stem}.wav", samples, rate)
    summary, said = train("songs", 1, teacher=teacher)
    assert (summary["rate"], "training runs at 11025 Hz" in said) == (11025, True)


def test_a_taught_run_goes_on_without_a_song_that_had_failed_also_from_an_earlier_release(folder):
    for name in "abc":
        write(folder / f"songs/{name}.wav", song(1.0))
    (folder / "songs/d.wav").write_bytes(b"not yet copied")
    first, _ = train("songs", 1, teacher=(teacher := wrap(Limiter(0.1), sample_rate=RATE)))
    write(folder / "songs/d.wav", song(1.0))
    second, said = train("songs", 2, teacher=teacher)
    assert (second["training songs"], "d.wav: left out" in said) == (first["training songs"], True)
    with safe_open("run/checkpoint.safetensors", "pt") as file:
        metadata = file.metadata()
    identity = (details := json.loads(metadata["details"]))["identity"]
    del identity["rate"], identity["teacher"]["response"]
    identity["teacher"]["fingerprint"] = "0" * 32
    tensors = {name: x.clone() for name, x in load_file("run/checkpoint.safetensors").items()}
    save_file(tensors, "run/checkpoint.safetensors", metadata | {"details": json.dumps(details)})
    assert "an earlier release began this run" in train("songs", 3, teacher=teacher)[1]
    with pytest.raises(jobs.UsageError, match="different teacher"):
        train("songs", 4, teacher=wrap(Limiter(8.0), sample_rate=RATE))
