import pytest
import torch
from helpers import RATE, assert_near, read, song, write, write_song
from safetensors.torch import save_file

from torch_hpss import HPSSError, LearnedHPSS, jobs

QUICK = {"train": {"steps": 30, "batch_size": 2, "crop_seconds": 1, "channels": 4, "learning_rate": 0.01}}


def test_training_beats_its_start_on_a_song_it_never_saw(tmp_path, cli):
    for index, subset in enumerate(["train", "train", "train", "test"]):
        write_song(tmp_path / f"songs/{subset}/{index}", transpose=index)
    summary = jobs.train(tmp_path / "songs", tmp_path / "out", config=QUICK).summary
    assert sorted(summary["training songs"] + summary["validation songs"]) == ["0", "1", "2"]
    weights = tmp_path / "out/weights.safetensors"
    results = jobs.evaluate(
        tmp_path / "songs", tmp_path / "scores", methods=["music", "learned"], weights=weights, subset="test"
    )
    before, after = (results.summary["methods"][name]["scores"]["percussive"]["SDR"] for name in ("music", "learned"))
    assert after > before + 0.3
    assert cli("separate", write(tmp_path / "x.wav", song()), "-o", tmp_path / "stems", "--weights", weights)[0] == 0
    expected = jobs.load_weights(weights, sample_rate=RATE)(song()).harmonic.detach()
    assert_near(read(tmp_path / "stems/x/harmonic.wav")[0], expected)
    with pytest.raises(HPSSError, match="different batch_size"):
        jobs.train(tmp_path / "songs", tmp_path / "out")


def test_one_song_is_too_few(tmp_path):
    with pytest.raises(HPSSError, match="held out for validation"):
        jobs.train(write_song(tmp_path / "song"), tmp_path / "out")


def test_weights_round_trip_and_are_not_overwritten(tmp_path):
    model = LearnedHPSS(channels=3, seed=7)
    jobs.save_weights(model, tmp_path / "w")
    assert all(map(torch.equal, jobs.load_weights(tmp_path / "w", sample_rate=RATE).parameters(), model.parameters()))
    with pytest.raises(HPSSError, match="already exists"):
        jobs.save_weights(model, tmp_path / "w")


@pytest.mark.parametrize(
    ("metadata", "cause"),
    [(None, "not torch_hpss weights"), ({"format": "torch_hpss.weights", "version": "9"}, "newer")],
)
def test_other_files_are_refused(tmp_path, metadata, cause):
    save_file({"x": torch.zeros(1)}, tmp_path / "w", metadata)
    with pytest.raises(HPSSError, match=cause):
        jobs.load_weights(tmp_path / "w", sample_rate=RATE)
