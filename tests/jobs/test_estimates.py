"""`evaluate` on stems as other separators write them: by part, by name, and with all four measures."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import RATE, encode, read, sdr, write, write_song

from torch_hpss import HPSSError, bss_eval, create, jobs, wrap
from torch_hpss.datasets.demo import demo_song
from torch_hpss.evaluation import museval_metrics
from torch_hpss.jobs.evaluation import trials
from torch_hpss.ops.resampling import resample

NOISE = 1e-3 * torch.randn(4, 1, round(3.3 * RATE), generator=torch.Generator().manual_seed(0))
TRUE = {name: x + hiss for (name, x), hiss in zip(demo_song(RATE, 3.3).stems.items(), NOISE)}
MIXTURE = sum(TRUE.values())
GUESSED = {name: 0.88 * x + 0.03 * MIXTURE + hiss.flip(-1) for (name, x), hiss in zip(TRUE.items(), NOISE)}
REST = MIXTURE - GUESSED["drums"]
NO_IDEAL = {"evaluate": {"ideal_mask": False}}


def run(folder, files, true=TRUE, song="My Song", **options):
    """`files` are by their paths below the folder of estimates. One with no folder or title goes in the song's."""
    for name, x in true.items():
        write(folder / "songs" / song / f"{name}.wav", x)
    for name, x in files.items():
        write(folder / "theirs" / (f"{name}.wav" if song in name else f"{song}/{name}.wav"), x)
    return jobs.evaluate(folder / "songs", folder / "out", estimates=folder / "theirs", config=NO_IDEAL, **options)


def scored(*arguments, **options):
    """The one song's scores of one metric by part, and its notes."""
    metric, outcome = options.pop("metric", "SDR"), run(*arguments, **options)
    assert not outcome.failures
    (song,) = outcome.summary["methods"]["theirs"]["songs"].values()
    return {part: scores.get(metric) for part, scores in song["scores"].items()}, " ".join(song["notes"])


def median_sdr(true, guess):
    return float(np.median([sdr(*pair) for pair in zip(true.split(RATE, -1)[:3], guess.split(RATE, -1))]))


DRUMS_SDR = pytest.approx(median_sdr(TRUE["drums"], GUESSED["drums"]), abs=1e-3)


def windows(folder, label="theirs"):
    """By stem, (SDR ISR SIR SAR, windows)."""
    targets = json.loads((folder / f"out/{label}/test/My Song.json").read_text())["targets"]
    metrics = "SDR", "ISR", "SIR", "SAR"
    return {x["name"]: np.array([[frame["metrics"][m] for frame in x["frames"]] for m in metrics]) for x in targets}


@pytest.mark.parametrize("engine", ["torch_hpss", "museval"])
def test_four_stems_and_the_accompaniment_score_as_in_museval(tmp_path, monkeypatch, engine):
    monkeypatch.setitem(trials.BLOCK_SAMPLES, "cpu", 1)
    summary = run(tmp_path, GUESSED, stems=True, bss_eval=True, museval=engine == "museval").summary
    assert (summary["bss_eval"], summary["stems"]) == (engine, True)
    assert list(summary["scores"]) == ["bass", "drums", "other", "vocals", "accompaniment"]
    expected = {}
    for group in ({name: [name] for name in TRUE}, {"vocals": ["vocals"], "accompaniment": ["drums", "bass", "other"]}):
        signals = (torch.stack([sum(x[name] for name in names) for names in group.values()]) for x in (TRUE, GUESSED))
        expected |= zip(group, torch.stack(list(museval_metrics.bss_eval(*signals, RATE).values()), 1))
    for name, found in windows(tmp_path).items():
        np.testing.assert_allclose(found, expected[name], atol=0.01)
    assert summary["scores"]["bass"]["whole_song_SDR"] == pytest.approx(sdr(TRUE["bass"], GUESSED["bass"]), abs=1e-3)


def test_musevals_eval_store_reads_stems(tmp_path):
    scores = run(tmp_path, GUESSED, stems=True).summary["scores"]
    script = (
        "import sys, shutil; shutil.which = lambda name: name; import museval; store = museval.EvalStore();"
        "store.add_eval_dir(sys.argv[1]); print(store.agg_frames_tracks_scores()['accompaniment', 'SDR'])"
    )
    printed = subprocess.check_output([sys.executable, "-W", "ignore", "-c", script, tmp_path / "out/theirs"])
    assert float(printed) == pytest.approx(scores["accompaniment"]["SDR"])


@pytest.mark.parametrize("rate", [RATE, 2 * RATE])
def test_a_wrapped_model_is_scored_by_its_sources_in_blocks(tmp_path, monkeypatch, rate):
    gains = {"Vocal": 0.1, "kick": 0.2, "snare": 0.1, "bass": 0.25, "other": 0.35}
    model = wrap(lambda x: torch.stack([g * x for g in gains.values()], 1), sample_rate=rate, sources=list(gains))
    monkeypatch.setitem(trials.BLOCK_SAMPLES, "cpu", 1)
    methods = run(tmp_path, GUESSED, stems=True, bss_eval=True, methods={"mine": model, "ours": "filter"}).summary[
        "methods"
    ]
    for name, gain in {"vocals": 0.1, "drums": 0.3, "bass": 0.25}.items():
        expected = sdr(TRUE[name], gain * resample(resample(MIXTURE, RATE, rate), rate, RATE))
        assert methods["mine"]["scores"][name]["whole_song_SDR"] == pytest.approx(expected, abs=1e-3)
    assert list(methods["ours"]["scores"]) == ["drums", "no drums"]
    parts = torch.stack(list(create("filter", sample_rate=RATE)(MIXTURE))[::-1])
    expected = bss_eval(torch.stack([TRUE["drums"], MIXTURE - TRUE["drums"]]), parts, sample_rate=RATE)
    np.testing.assert_allclose(windows(tmp_path, "ours")["drums"], torch.stack(expected)[:, 0], atol=0.01)


@pytest.mark.parametrize("rest", ["no_vocals", "accompaniment", "Instrumental", None])
def test_a_two_stem_separator(tmp_path, rest):
    files = {"vocals": GUESSED["vocals"]} | ({rest: MIXTURE - GUESSED["vocals"]} if rest else {})
    scores, notes = scored(tmp_path, files, stems=True, metric="whole_song_SDR")
    expected = [sdr(TRUE["vocals"], GUESSED["vocals"]), sdr(MIXTURE - TRUE["vocals"], MIXTURE - GUESSED["vocals"])]
    assert scores == pytest.approx(dict(zip(["vocals", "accompaniment"], expected)), abs=1e-3)
    assert notes == (
        "" if rest else "there is only an estimate of vocals; that of accompaniment is the mixture less it"
    )


def test_an_accompaniment_of_its_own_beside_four_stems(tmp_path):
    scores, notes = scored(tmp_path, GUESSED | {"accompaniment": (MIXTURE - TRUE["vocals"]) / 2}, stems=True)
    assert (scores["accompaniment"], scores["drums"], notes) == (pytest.approx(6.02, abs=0.01), DRUMS_SDR, "")


def test_stems_that_only_one_side_has_go_under_the_usual_ones(tmp_path):
    expected, _ = scored(tmp_path / "four", GUESSED, stems=True)
    six = GUESSED | dict.fromkeys(("other", "guitar", "piano"), GUESSED["other"] / 3)
    scores, notes = scored(tmp_path / "six", six, stems=True)
    assert (scores, notes) == (pytest.approx(expected), "the estimates guitar + other + piano were scored as other")


def test_a_folder_of_named_stems_needs_no_drums(tmp_path):
    names = {"drums": "Flute", "bass": "cello", "other": "piano", "vocals": "vocals"}
    true, guessed = ({names[name]: x for name, x in stems.items()} for stems in (TRUE, GUESSED))
    scores, notes = scored(tmp_path / "band", guessed, true, stems=True)
    assert (sorted(scores), notes) == (["accompaniment", "cello", "flute", "piano", "vocals"], "")
    assert scores["flute"] == DRUMS_SDR
    pair = {"vocals": TRUE["vocals"], "accompaniment": MIXTURE - TRUE["vocals"]}
    expected = {name: scores[name] for name in pair}
    assert scored(tmp_path / "pair", GUESSED, pair, stems=True)[0] == pytest.approx(expected, abs=1e-3)


def test_numbered_stems_of_unusual_names_stay_apart(tmp_path):
    true, guessed = (dict(zip(["violin1", "violin2", "Viola", "cello"], x.values())) for x in (TRUE, GUESSED))
    scores, notes = scored(tmp_path, guessed, true, stems=True)
    expected = [median_sdr(true[name], guessed[name]) for name in true]
    assert (scores, notes) == (
        pytest.approx(dict(zip(["violin 1", "violin 2", "viola", "cello"], expected)), abs=1e-3),
        "",
    )


@pytest.mark.parametrize("museval", [False, True])
def test_a_silent_stem_leaves_the_others_their_scores(tmp_path, museval):
    true = TRUE | {"vocals": 0 * TRUE["vocals"]}
    _, notes = scored(tmp_path, GUESSED, true, stems=True, bss_eval=True, museval=museval)
    found, names = windows(tmp_path), ["drums", "bass", "other"]
    expected = bss_eval(*(torch.stack([x[name] for name in names]) for x in (TRUE, GUESSED)), sample_rate=RATE)
    np.testing.assert_allclose(found["bass"], torch.stack(expected)[:, 1], atol=0.01)
    assert np.isnan([found["vocals"], found["accompaniment"]]).all()
    assert "the vocals reference is silent" in notes


@pytest.mark.parametrize(("stems", "gone"), [(True, "bass"), (True, "drums"), (False, "drums"), (False, "bass")])
def test_a_missing_estimate_is_named(tmp_path, stems, gone):
    (failure,) = run(tmp_path, {name: x for name, x in GUESSED.items() if name != gone}, stems=stems).failures
    assert f"{gone} is missing" in failure.replace(" stem is", " is")
    assert str(tmp_path / "theirs/My Song") in failure


@pytest.mark.parametrize("stems", [False, True])
@pytest.mark.parametrize("lag", [2, 1105, -300])
def test_a_lag_is_named_and_taken_out_only_on_request(tmp_path, lag, stems):
    late = {name: torch.nn.functional.pad(x, (lag, 0)) for name, x in GUESSED.items()}
    drums = "drums" if stems else "percussive"
    scores, notes = scored(tmp_path, late, stems=stems)
    assert (
        f"other.wav and vocals.wav: {abs(lag):,} samples ({abs(lag) / 8:.2f} ms) {'late' if lag > 0 else 'early'}"
        in notes
    )
    assert "--align" in notes
    assert not any(words in notes for words in ("louder", "quieter", "roughly"))
    as_stored = torch.nn.functional.pad(late["drums"], (0, 300))
    assert scores[drums] == pytest.approx(median_sdr(TRUE["drums"], as_stored), abs=1e-3)
    scores, notes = scored(tmp_path, {}, {}, stems=stems, align=True)
    assert (scores[drums], "was taken out" in notes) == (DRUMS_SDR, True)


def test_one_late_or_inverted_file_among_good_ones(tmp_path):
    _, notes = scored(tmp_path, GUESSED | {"other": GUESSED["other"].roll(50), "bass": -GUESSED["bass"]}, stems=True)
    assert notes.startswith("other.wav: 50 samples (6.25 ms) late.")
    assert "bass.wav: of inverted polarity" in notes


def test_mp3_with_no_gapless_header_on_a_real_song(tmp_path, data):
    song = next((data / "songs").iterdir())
    for stem in ("drums", "bass", "other", "vocals"):
        x = 0.9 * read(song / f"{stem}.flac") + 0.025 * read(song / "mixture.flac")
        write(tmp_path / f"exact/{song.name}/{stem}.wav", x, 44100)
        options = {"codec": "libmp3lame", "rate": 44100, "options": {"write_xing": "0"}, "bit_rate": 320000}
        encode(tmp_path / f"mp3/{song.name}/{stem}.mp3", x.numpy(), **options)
    folders = [tmp_path / "exact", tmp_path / "mp3"]
    rows = jobs.evaluate(song, tmp_path / "out", estimates=folders, align=True, config=NO_IDEAL).summary["methods"]
    exact, mp3 = (rows[label]["songs"][song.name] for label in ("exact", "mp3"))
    assert "bass.mp3, drums.mp3, other.mp3 and vocals.mp3: 1,105 samples" in mp3["notes"][0]
    assert exact["notes"] == []
    assert mp3["scores"]["percussive"]["SDR"] == pytest.approx(exact["scores"]["percussive"]["SDR"], abs=0.5)


def test_exchanged_estimates_are_named_and_stay_as_they_are(tmp_path):
    scores, notes = scored(tmp_path / "parts", {"harmonic": GUESSED["drums"], "percussive": REST})
    assert "harmonic.wav holds percussive and percussive.wav holds harmonic" in notes
    assert scores["percussive"] < 0
    _, notes = scored(tmp_path / "stems", GUESSED | {"bass": GUESSED["other"], "other": GUESSED["bass"]}, stems=True)
    assert "bass.wav holds other and other.wav holds bass" in notes
    assert scored(tmp_path / "poor", dict.fromkeys(TRUE, MIXTURE / 4), stems=True)[1] == ""


def test_stereo_estimates_of_a_mono_song_are_mixed_down(tmp_path):
    scores, notes = scored(tmp_path, {name: x.repeat(2, 1) for name, x in GUESSED.items()})
    assert (scores["percussive"], "the song is mono" in notes) == (DRUMS_SDR, True)


@pytest.mark.parametrize("song", ["My Song", "a_b-2"])
@pytest.mark.parametrize(
    "form",
    [
        *("{song}-{stem}", "{song} - {stem}", "{song}_{stem}", "{song}/{song}_{stem}", "{song}_umxl/{stem}"),
        *("{song}/1_mixture_({Stem})", "1_{song}_htdemucs_({Stem})", "{song}.stem_umxl/{stem}"),
        *("{song}/mixture_umxhq/{stem}", "htdemucs/{song}/mixture/{stem}", "{song}/mixture_{stem}"),
    ],
)
def test_other_tools_names(tmp_path, form, song):
    def named(song, gain):
        parts = {"drums": gain * GUESSED["drums"], "no_drums": REST}
        return {form.format(song=song, stem=k, Stem=k.replace("_", " ").title()): x for k, x in parts.items()}

    write_song(tmp_path / "songs" / f"{song}_live", 3.3)
    outcome = run(tmp_path, named(song, 1) | named(f"{song}_live", 0.5), song=song)
    assert not outcome.failures
    assert outcome.summary["methods"]["theirs"]["songs"][song]["scores"]["percussive"]["SDR"] == DRUMS_SDR


def test_names_that_fit_no_song_or_one_song_twice(tmp_path):
    (failure,) = run(tmp_path / "none", {f"x My Song {name}": x for name, x in GUESSED.items()}).failures
    assert "SONG_drums.wav" in failure
    twice = {f"My Song_{model}/{name}": x for name, x in GUESSED.items() for model in ("umxl", "umxhq")}
    (failure,) = run(tmp_path / "two", twice).failures
    assert all(text in failure for text in ("2 folders", "umxl", "umxhq"))
    assert scored(tmp_path / "two", GUESSED)[1] == ""  # its own name wins


def test_medleydb_is_refused_by_name(tmp_path):
    for name in ("A_B_MIX", "A_B_STEMS/A_B_STEM_01", "A_B_STEMS/A_B_STEM_02", "A_B_RAW/A_B_RAW_01_01"):
        write(tmp_path / f"Audio/A_B/{name}.wav", MIXTURE)
    with pytest.raises(HPSSError, match="MedleyDB, which is not read"):
        jobs.evaluate(tmp_path / "Audio", tmp_path / "out")


def test_a_comparison_is_printed_reported_and_written_while_there_are_two_methods(tmp_path, cli):
    run(tmp_path, GUESSED)
    (tmp_path / "theirs").rename(other := tmp_path / "=a_b")
    out, flags = tmp_path / "out", [tmp_path / "songs", "-o", tmp_path / "out", "--method", "filter"]
    status, printed, _ = cli("evaluate", *flags, "--estimates", other)
    summary = json.loads((out / "summary.json").read_text())
    gap = (
        summary["methods"]["filter"]["scores"]["harmonic"]["SDR"]
        - summary["methods"]["=a_b"]["scores"]["harmonic"]["SDR"]
    )
    first, *_ = csv.DictReader((out / "comparison.csv").read_text().splitlines())
    assert (status, first["second"], first["losses"], float(first["difference"])) == (
        0,
        "'=a_b",
        "1",
        pytest.approx(gap),
    )
    for text in (printed, (out / "report.html").read_text(), (out / "comparison.md").read_text()):
        assert all(words in text for words in ("too few songs to tell them apart", f"{gap:.2f}", "museval SDR"))
    assert "\n" + r"=a\_b & $" in (out / "table.tex").read_text()
    cli("evaluate", *flags)
    assert (out / "comparison.csv").read_text().count("\n") == 1


def test_results_of_museval_from_an_earlier_release_resume_and_are_credited_to_it(tmp_path):
    run(tmp_path, GUESSED, bss_eval=True)
    manifest = tmp_path / "out/manifest.json"
    manifest.write_text(manifest.read_text().replace('"bss_eval": "torch_hpss", ', ""))
    outcome = run(tmp_path, {}, {}, bss_eval=True)
    assert (outcome.done, outcome.summary["bss_eval"]) == (0, "museval")


@pytest.mark.parametrize("options", [{"align": True}, {"stems": True, "room": "simulated"}])
def test_options_that_would_do_nothing_are_refused(tmp_path, options):
    with pytest.raises(jobs.UsageError, match="no effect"):
        jobs.evaluate(write_song(tmp_path / "song", 0.1), tmp_path / "out", **options)
