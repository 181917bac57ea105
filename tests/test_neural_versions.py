"""What was made with an older version of `neural` goes on giving its results, and each version is stored whole."""

import json

import pytest
import torch
from helpers import RATE, assert_near, entries, read, song, write, write_song
from safetensors import safe_open
from torch import nn

from torch_hpss import HPSSError, HPSSFeatures, NeuralHPSS, jobs
from torch_hpss.models.weights import read_tensors, write_tensors

X = song(1.0)
PAIR = torch.stack([X, 0.5 * X + 0.5 * song(1.0, transpose=4).roll(1500)])


def percussive(version, x=X, **options):
    return NeuralHPSS(sample_rate=RATE, version=version, **options)(x).percussive


def format_version(path):
    with safe_open(path, "pt") as file:
        return file.metadata()["version"]


def test_the_default_is_version_3_and_differs_from_the_others():
    assert torch.equal(percussive(None), percussive(3))
    assert all((percussive(3) - percussive(version)).abs().max() > 1e-3 for version in (1, 2))


@pytest.mark.parametrize(("version", "lacking"), [(1, "refiner"), (2, "ringing")])
@pytest.mark.parametrize(("assign", "copy"), [(False, dict), (True, lambda state: state)])
def test_an_older_state_dict_makes_a_layer_that_version_unless_one_is_pinned(version, lacking, assign, copy):
    """A plain dict has no metadata, like one from safetensors or from an earlier release."""

    def model(version=None):
        return nn.Sequential(HPSSFeatures(NeuralHPSS(sample_rate=RATE, version=version, learnable=True, stereo=True)))

    old, loaded = model(version), model()
    loaded.load_state_dict({"0.separator.settings.power": torch.ones(1)}, strict=False)
    assert loaded[0].separator.version == 3
    loaded.load_state_dict(copy(old.state_dict()), assign=assign)
    assert (loaded[0].separator.version, loaded[0].separator.context) == (version, old[0].separator.context)
    assert torch.equal(loaded(PAIR), old(PAIR))
    loaded[0].reset_parameters()
    assert torch.equal(loaded(PAIR), old(PAIR))
    for layer, state in ((model(3), old.state_dict()), (old, model(3).state_dict())):
        with pytest.raises(RuntimeError, match=rf"(Missing|Unexpected) key.*{lacking}"):
            layer.load_state_dict(copy(state))
    loaded.double().load_state_dict(copy(model().state_dict()))
    assert {x.dtype for x in loaded.parameters()} == {torch.float64}
    assert torch.equal(loaded.float()(PAIR), model()(PAIR))


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("order", [1, -1])
def test_shards_in_any_order_give_their_version(version, order):
    tuned, layer = NeuralHPSS(sample_rate=RATE, version=version), NeuralHPSS(sample_rate=RATE)
    for parameter in tuned.parameters():
        parameter *= 1.02
    items, weights = sorted(tuned.state_dict().items()), list(layer.parameters())
    for place in (1, len(items) // 2, len(tuned.network.state_dict()), len(items) - 1):
        layer.load_state_dict(dict(NeuralHPSS(sample_rate=RATE).state_dict()))
        for shard in [items[:place], items[place:]][::order]:
            layer.load_state_dict(dict(shard), strict=False)
        assert layer.version == version
        assert torch.equal(layer(X).percussive, tuned(X).percussive)
        assert all(x is y for x, y in zip(layer.parameters(), weights))


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_state_dict_without_its_frozen_weights_still_gives_its_version(version):
    layer, state = NeuralHPSS(sample_rate=RATE), NeuralHPSS(sample_rate=RATE, version=version).state_dict()
    for key in [key for key in state if key.startswith("refiner." if version == 3 else "network.")]:
        del state[key]
    layer.load_state_dict(state, strict=False)
    assert torch.equal(layer(X).percussive, percussive(version))


@pytest.mark.parametrize("version", [1, 2, 3])
def test_from_pretrained_gives_the_version_that_was_saved(tmp_path, version):
    transformers = pytest.importorskip("transformers")

    class Model(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config, version=None):
            super().__init__(config)
            self.separator = NeuralHPSS(sample_rate=RATE, version=version)
            self.post_init()

    Model(transformers.PretrainedConfig(), version).save_pretrained(tmp_path)
    loaded = Model.from_pretrained(tmp_path).requires_grad_(False)
    assert loaded.separator.version == version
    assert torch.equal(loaded.separator(X).percussive, percussive(version))


@pytest.mark.parametrize(("version", "stored_as"), [(1, "2"), (2, "3"), (3, "4")])
def test_a_weights_file_holds_its_version(tmp_path, version, stored_as):
    layer = NeuralHPSS(sample_rate=RATE, version=version)
    for parameter in layer.parameters():
        parameter *= 1.02
    jobs.save_weights(layer, tmp_path / "w")
    loaded = jobs.load_weights(tmp_path / "w", sample_rate=RATE)
    assert (format_version(tmp_path / "w"), loaded.version) == (stored_as, version)
    assert torch.equal(loaded(X).percussive, layer(X).percussive)


def test_an_unfinished_training_run_of_version_1_stays_that(tmp_path):
    for index in range(2):
        write_song(tmp_path / f"songs/{index}", transpose=index)

    def train(out, steps, **settings):
        config = {"train": {"method": "neural", "batch_size": 1, "crop_seconds": 0.5, "cool_down": 0} | settings}
        jobs.train(tmp_path / "songs", tmp_path / out, config=config, steps=steps)
        return read_tensors(tmp_path / out / "checkpoint.safetensors", "checkpoint")

    tensors, details = train("old", 1, version=1)
    del details["identity"]["version"]  # as the releases with one version wrote it
    write_tensors(tmp_path / "old/checkpoint.safetensors", "checkpoint", "neural", tensors, details)
    torch.testing.assert_close(train("old", 2)[0], train("whole", 2, version=1)[0])
    assert format_version(tmp_path / "old/checkpoint.safetensors") == "2"
    with pytest.raises(HPSSError, match="different version: 1, not 2"):
        train("old", 3, version=2)
    with pytest.raises(HPSSError, match=r"train\.version.*no effect"):
        train("other", 1, version=2, method="learned")
    shipped, (tuned, _) = NeuralHPSS(sample_rate=RATE).state_dict(), train("new", 1)
    assert not any(torch.equal(tuned[f"model/{name}"], x) for name, x in shipped.items() if name.endswith("weight"))


def test_a_folder_goes_on_with_the_version_that_began_it_or_says_that_it_is_mixed(tmp_path):
    first, second, out = write(tmp_path / "a.wav", X), write(tmp_path / "b.wav", X), tmp_path / "out"
    assert jobs.separate(first, out, config={"options": {"version": 1}}).warnings == []
    resumed = jobs.separate([first, second], out)
    assert (resumed.skipped, resumed.done, len(resumed.warnings)) == (1, 1, 1)
    assert "begun with version 1" in resumed.warnings[0]
    assert_near(read(out / "b/percussive.wav")[0], percussive(1))
    (said,) = jobs.separate(second, out, options={"version": 3}).warnings
    assert "version 1 of 'neural' made 2 of this folder's results" in said
    assert [entry["settings"]["options"]["version"] for entry in entries(out).values()] == [1, 3]
    assert jobs.separate([first, second], out).done == 1
    assert_near(read(out / "a/percussive.wav")[0], percussive(3))
    assert jobs.separate([first, second], out).warnings == []


def test_a_row_of_scores_goes_on_with_the_version_that_began_it(tmp_path):
    def evaluate(out, **options):
        config = {"evaluate": {"ideal_mask": False}}
        return jobs.evaluate(tmp_path / "songs", tmp_path / out, options=options, config=config)

    write_song(tmp_path / "songs/a")
    evaluate("old", version=1)
    write_song(tmp_path / "songs/b", transpose=2)
    resumed = evaluate("old")
    assert (resumed.skipped, "begun with version 1" in resumed.warnings[0]) == (2, True)
    assert resumed.summary["scores"] == evaluate("fresh", version=1).summary["scores"]
    assert json.dumps(resumed.summary["methods"]["neural"]).count('"version": 1') == 1


@pytest.mark.parametrize(
    ("options", "as_pair"),
    [
        ({}, True),
        ({"version": 2}, True),
        ({"stereo": False}, False),
        ({"version": 1}, False),
        ({"version": 1, "stereo": True}, True),
    ],
)
def test_a_job_takes_the_two_channels_of_a_file_for_a_pair_and_never_two_files(tmp_path, options, as_pair):
    other = song(1.0, transpose=4).roll(1500)
    files = {"a": X[None], "b": other[None], "pair": torch.stack([X, other]), "three": torch.stack([X, other, -X])}
    files["again"] = files["pair"].flip(0)[:, :7500]
    for name, samples in files.items():
        write(tmp_path / f"in/{name}.wav", samples)
    assert jobs.separate(tmp_path / "in", tmp_path / "out", options=options).done == 5
    for name, samples in files.items():
        expected = percussive(options.get("version"), samples, stereo=as_pair and len(samples) == 2)
        assert_near(read(tmp_path / f"out/{name}/percussive.wav"), expected)
