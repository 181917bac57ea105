import csv
import json
import os
import subprocess
import sys

import pytest
import torch
from helpers import RATE, read, write, write_song

from torch_hpss import HPSSError, jobs
from torch_hpss.datasets.songs import find_songs
from torch_hpss.jobs.evaluation import trials


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


def test_layouts_are_told_apart(tmp_path):
    for subset, name in (("Dev", "051 - A"), ("Test", "001 - B")):
        write_song(tmp_path / "dsd/Sources" / subset / name, mixtures=tmp_path / "dsd/Mixtures" / subset / name)
    for name in ("train/x", "test/x", "test/y"):
        write_song(tmp_path / "hq" / name, suffix=".flac")
    write(tmp_path / "plain/z/Harmonic.WAV", torch.ones(9))
    write(tmp_path / "plain/z/percussive.wav", torch.ones(9))

    def found(root, subset=None):
        return [(song.name, song.subset, len(song.files)) for song in find_songs(tmp_path / root, subset)]

    assert found("dsd") == [("001 - B", "test", 5), ("051 - A", "train", 5)]
    assert found("dsd", "Dev") == [("051 - A", "train", 5)]
    assert found("hq") == [("test - x", "test", 5), ("train - x", "train", 5), ("y", "test", 5)]
    assert found("plain") == found("plain/z") == [("z", None, 2)]
    with pytest.raises(HPSSError, match="its subsets: test, train"):
        found("hq", "valid")


def test_a_run_writes_its_tables_and_keeps_names_as_text(cli, tmp_path):
    names, out = ["=1+1 [bold]", "<script>"], tmp_path / "out"
    for index, name in enumerate(names):
        write_song(tmp_path / "songs" / name, transpose=index)
    status, printed, said = cli("evaluate", tmp_path / "songs", "-o", out, "--method", "two-stage", "--method", "music")
    summary, page = strict_json(out / "summary.json"), (out / "report.html").read_text()
    assert (status, list(summary["methods"])) == (0, ["two-stage", "music", "scaled mixture", "ideal mask"])
    assert list(summary["scores"]) == ["harmonic", "percussive", "vocal"]
    ranks = [
        summary["methods"][name]["scores"]["percussive"]["SDR"] for name in ("scaled mixture", "music", "ideal mask")
    ]
    assert ranks == sorted(ranks)
    assert all(text in printed for text in (*names, f"{ranks[1]:.2f}"))
    assert {row["song"] for row in csv.DictReader((out / "scores.csv").read_text().splitlines())} == {
        f"'{names[0]}",
        names[1],
    }
    assert page.count("<script") == page.count("</script>") == 2  # the player's songs, and its code
    assert (page.count("data:audio/flac"), page.count('src="'), page.count('src="data:')) == (12, 2, 2)
    assert all(text in page for text in ('"truth"', "no separation at all", "the method music, with its"))
    assert "scored 2 songs; results in" in said
    assert jobs.evaluate(tmp_path / "songs", out, methods=["two-stage", "music"]).done == 0


def test_a_label_is_text_in_the_plots_and_the_report_shows_its_settings(tmp_path):
    """Matplotlib raises on this label if it takes it for mathematics."""
    method = {"name": "filter", "label": "<i>$x^{$", "options": {"kernel_size": 5}}
    write_song(tmp_path / "song")
    assert not jobs.evaluate(tmp_path / "song", tmp_path / "out", config={"methods": [method]}).failures
    assert "&lt;i&gt;$x^{$</b>: the method filter, with kernel_size = 5." in (tmp_path / "out/report.html").read_text()


def test_musevals_own_store_loads_the_tracks(tmp_path):
    for index in range(3):
        write_song(tmp_path / f"songs/{index}", transpose=index, change=lambda _, x: x * (torch.arange(16000) >= 8000))
    ours = jobs.evaluate(
        tmp_path / "songs", tmp_path / "out", methods="music", bss_eval=True, config={"evaluate": {"ideal_mask": False}}
    )
    for program in ("ffmpeg", "ffprobe"):  # museval's import looks for these, and loading scores never runs them
        (tmp_path / program).touch(0o755)
    script = (
        "import sys, museval; store = museval.MethodStore(); [store.add_eval_dir(path) for path in sys.argv[1:]];"
        "print(*(store.agg_frames_tracks_scores()['music', 'percussive', m] for m in ('SDR', 'ISR', 'SIR', 'SAR')))"
    )
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    printed = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", script, tmp_path / "out/music"], env=environment
    )
    expected = [ours.summary["scores"]["percussive"][metric] for metric in ("SDR", "ISR", "SIR", "SAR")]
    assert list(map(float, printed.split())) == pytest.approx(expected)


def test_odd_songs_get_a_score_or_a_reason(tmp_path):
    changes = {
        "silent": lambda name, x: x * (name != "drums"),
        "dual": lambda _, x: x.repeat(2, 1),
        "opposite": lambda _, x: torch.cat([x, -x]),
        **dict.fromkeys(["plain", "short", "no drums", "no bass"], lambda _, x: x),
    }
    for name, change in changes.items():
        write_song(tmp_path / "songs" / name, change=change)
    write(tmp_path / "songs/short/bass.wav", read(tmp_path / "songs/short/bass.wav")[:, :-5])
    for stem in ("drums", "bass"):
        (tmp_path / f"songs/no {stem}/{stem}.wav").unlink()
    outcome = jobs.evaluate(tmp_path / "songs", tmp_path / "out")
    songs = strict_json(tmp_path / "out/summary.json")["methods"]["neural"]["songs"]
    scores = {name: song["scores"]["percussive"]["SDR"] for name, song in songs.items()}
    assert scores == pytest.approx(
        dict.fromkeys(["dual", "opposite", "plain", "short"], scores["plain"]) | {"silent": None}, abs=0.01
    )
    for name, note in {
        "silent": "percussive reference is silent",
        "opposite": "opposite phase",
        "short": "padded",
    }.items():
        assert note in songs[name]["notes"][0]
    assert ["stem bass is missing" in outcome.failures[0], "drums stem is missing" in outcome.failures[1]] == [
        True,
        True,
    ]


def test_other_tools_stems_are_paired_by_name(tmp_path):
    for index, name in enumerate("abc"):
        write_song(tmp_path / "songs" / name, transpose=3 * index)
    jobs.separate(tmp_path / "songs", tmp_path / "ours", method="music", include="mixture.*")
    for stem in ("drums", "bass", "other", "vocals"):
        write(tmp_path / f"theirs/model/B/{stem}.wav", read(tmp_path / f"songs/b/{stem}.wav")[:, :] / 2)
    outcome = jobs.evaluate(
        tmp_path / "songs", tmp_path / "out", methods="music", estimates=[tmp_path / "ours", tmp_path / "theirs"]
    )
    methods = outcome.summary["methods"]
    assert methods["ours"]["scores"]["harmonic"] == pytest.approx(methods["music"]["scores"]["harmonic"], abs=1e-3)
    assert [part["SDR"] for part in methods["theirs"]["scores"].values()] == pytest.approx([6.02] * 3, abs=0.01)
    assert [failure[:35] for failure in outcome.failures] == [
        f"{name} (theirs): no folder of estimates " for name in "ac"
    ]


def test_a_grid_in_a_simulated_room_with_curves(tmp_path):
    room = {"sample_rate": RATE, "reverberation": 0.15, "convergence_every": 2, "harmonic_stems": ["other", "bass"]}
    config = {"methods": [{"name": "tfmbss", "grid": {"n_iter": [2, 4]}}], "evaluate": {"room": room}}
    methods = jobs.evaluate(write_song(tmp_path / "song", 4.0), tmp_path / "out", config=config).summary["methods"]
    gains = {label: sum(part["SDRi"] for part in m["scores"].values()) / 2 for label, m in methods.items()}
    assert gains["scaled mixture"] == pytest.approx(0, abs=1e-3)
    assert gains["tfmbss n_iter=4"] > 3
    curve = dict(methods["tfmbss n_iter=4"]["convergence"])
    assert [curve[2], curve[4]] == pytest.approx([gains["tfmbss n_iter=2"], gains["tfmbss n_iter=4"]], abs=0.01)
    assert (tmp_path / "out/convergence.png").exists()


def test_energy_shares_and_the_objective(cli, tmp_path):
    config = {"method": "music", "evaluate": {"energy_shares": True, "objective": {"ranges": [1, 3], "n_iter": 5}}}
    (file := tmp_path / "c.yaml").write_text(json.dumps(config))
    _, printed, _ = cli("evaluate", write_song(tmp_path / "song"), "-o", tmp_path / "out", "--config", file)
    assert "Share of each stem" in printed
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    shares = summary["methods"]["music"]["energy_shares"]
    assert shares["drums"] > 0.6 > 0.1 > shares["other"]
    seconds, values = zip(*summary["objective"]["1"])
    assert (list(seconds), list(values)) == (sorted(seconds), sorted(values, reverse=True))
    assert (tmp_path / "out/objective.png").exists()


@pytest.mark.parametrize(
    ("dataset", "flags", "cause"),
    [
        ("absent", [], "absent: no such folder"),
        ("song/drums.wav", [], "one audio file is not a song with stems"),
        ("empty", [], "empty: no songs found"),
        ("song", ["--room", "one.wav"], "room takes 'simulated', or two"),
    ],
)
def test_what_cannot_be_evaluated_gets_one_line(cli, tmp_path, dataset, flags, cause):
    write_song(tmp_path / "song", 0.1)
    (tmp_path / "empty").mkdir()
    status, _, messages = cli("evaluate", tmp_path / dataset, "-o", tmp_path / "out", *flags)
    assert (status > 0, messages.count("\n")) == (True, 1)
    assert cause in messages


def test_copied_channels_are_noted_for_a_multichannel_method(tmp_path):
    folder = write_song(tmp_path / "song", change=lambda name, x: x.repeat(2, 1))
    config = {"methods": [{"name": "auxiva", "options": {"n_iter": 1}}]}
    (scored,) = jobs.evaluate(folder, tmp_path / "out", config=config).summary["methods"]["auxiva"]["songs"].values()
    assert "no usable spatial information" in scored["notes"][0]


def test_the_demo(cli, tmp_path):
    status, printed, _ = cli("demo", "-o", tmp_path)
    rows = {line.split()[0]: line.split()[-1] for line in printed.splitlines() if line.strip()}
    assert status == 0
    assert float(rows["neural"]) > float(rows["median"]) > float(rows["scaled"])
    parts = read(tmp_path / "harmonic.wav") + read(tmp_path / "percussive.wav")
    torch.testing.assert_close(parts, read(tmp_path / "mixture.wav"))
    assert (tmp_path / "spectrograms.png").read_bytes().startswith(b"\x89PNG")


def test_a_song_in_blocks_gets_the_scores_of_the_whole(tmp_path, monkeypatch):
    songs = write_song(
        tmp_path / "songs/x", 9.4, change=lambda name, x: torch.cat([x, x.roll(len(name), 1) / 2])
    ).parent
    jobs.separate(songs, tmp_path / "stored", method="filter", include="mixture.*")
    methods = [{"name": "two-stage"}, {"name": "streaming", "options": {"mode": "median"}}]
    config = {"methods": [*methods, {"name": "auxiva", "options": {"n_iter": 3}}], "evaluate": {"energy_shares": True}}
    whole = jobs.evaluate(songs, tmp_path / "whole", config=config, estimates=tmp_path / "stored").summary
    monkeypatch.setitem(trials.BLOCK_SAMPLES, "cpu", 1)
    blocks = jobs.evaluate(songs, tmp_path / "blocks", config=config, estimates=tmp_path / "stored").summary
    for label, row in whole["methods"].items():
        assert blocks["methods"][label]["energy_shares"] == pytest.approx(row["energy_shares"], abs=1e-4)
        windows = [
            [frame["metrics"]["SDR"] for part in json.loads(path.read_text())["targets"] for frame in part["frames"]]
            for path in (tmp_path / out / label / "test/x.json" for out in ("whole", "blocks"))
        ]
        assert len(windows[0]) in (18, 27)
        assert windows[1] == pytest.approx(windows[0], abs=2e-3, nan_ok=True)


def test_one_row_failing_spares_the_others(tmp_path):
    songs = write_song(tmp_path / "songs/x").parent
    outcome = jobs.evaluate(songs, tmp_path / "out", methods=["array", "filter"])
    assert (outcome.done, len(outcome.failures)) == (3, 1)
    assert outcome.failures[0].startswith("x (array): ArrayHPSS needs two channels")


def test_a_room_too_large_to_simulate_gets_one_line(tmp_path):
    with pytest.raises(jobs.UsageError, match="the limit is 300"):
        jobs.evaluate(write_song(tmp_path / "x"), tmp_path / "out", config={"evaluate": {"room": {"reverberation": 3}}})
