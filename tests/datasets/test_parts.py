"""Which files make each part of a song, and of another tool's estimates of it."""

import json
import shutil

import pytest
import torch
import yaml
from helpers import RATE, assert_near, encode, read, sdr, write, write_song

from torch_hpss import HPSSError, jobs
from torch_hpss.datasets.demo import demo_song
from torch_hpss.datasets.songs import find_songs

SONG = demo_song(RATE, 3.0)
DRUMS, BASS, OTHER, VOCALS = (SONG.stems[name] for name in ("drums", "bass", "other", "vocals"))
FOUR = {"drums": DRUMS, "bass": BASS, "other": OTHER, "vocals": VOCALS}
MIXTURE, PITCHED = SONG.mixture, SONG.harmonic
EARLY = torch.arange(MIXTURE.shape[1]) % 4000 < 2000
QUICK = {"evaluate": {"ideal_mask": False}}


def load(folder, files):
    for name, samples in files.items():
        if samples is not None:
            write(folder / (name if "." in name else f"{name}.wav"), samples)
    (song,) = find_songs(folder)
    return song.load()


def mastered(x):
    """Brighter, compressed, saturated and louder."""
    x = x + 0.4 * (x - x.roll(1, -1))
    level = torch.nn.functional.avg_pool1d(x.abs()[None], 401, 1, 200)[0]
    return torch.tanh(1.5 * x / x.abs().max() * (level / level.mean() + 0.3) ** -0.4)


@pytest.mark.parametrize("mixture", [MIXTURE, mastered(MIXTURE), None], ids=["plain", "mastered", "no mixture"])
@pytest.mark.parametrize(
    "extra",
    [
        {"instrumental": MIXTURE - VOCALS},
        {"no_drums": PITCHED},
        {"harmonic": PITCHED},
        {"rhythm section": 0.5 * (DRUMS + BASS)},
        {"My Song": MIXTURE},
        {"vocals (copy)": VOCALS, "no_vocals": MIXTURE - VOCALS},
        {"no_drums": PITCHED, "no_bass": MIXTURE - BASS, "accompaniment": MIXTURE - VOCALS, "drums.flac": DRUMS},
    ],
    ids=" ".join,
)
def test_a_file_that_repeats_others_is_left_out_with_a_note(tmp_path, extra, mixture):
    stems = load(tmp_path / "My Song", FOUR | extra | {"mixture": mixture})
    assert_near(stems.harmonic, PITCHED, 1e-3)
    assert_near(stems.percussive, DRUMS, 1e-3)
    assert_near(stems.mixture, MIXTURE if mixture is None else mixture, 1e-3)
    assert sum("left out" in note or "taken for the mixture" in note for note in stems.notes) == len(extra)


def test_a_mastered_mixture_named_after_a_song_about_drums_is_the_mixture(tmp_path):
    stems = load(tmp_path / "Bang the Drum", FOUR | {"Bang the Drum": mastered(MIXTURE)})
    assert_near(stems.mixture, mastered(MIXTURE))
    assert_near(stems.percussive, DRUMS)


def test_a_quiet_copy_that_the_mixture_does_hold_is_kept(tmp_path):
    stems = load(tmp_path, FOUR | {"double": 0.2 * VOCALS, "mixture": MIXTURE + 0.2 * VOCALS})
    assert_near(stems.harmonic, PITCHED + 0.2 * VOCALS)
    assert stems.notes == []


def test_a_file_that_is_not_in_the_mixture_is_left_out(tmp_path):
    stems = load(tmp_path, FOUR | {"mixture": MIXTURE, "click": 0.03 * torch.randn_like(DRUMS)})
    assert_near(stems.harmonic, PITCHED)
    assert stems.notes == ["click.wav was left out, as the others make the mixture without it"]


@pytest.mark.parametrize(
    "drums",
    [
        {"percussion": DRUMS},
        {"01_Drum Kit": DRUMS},
        {"My Song - Drums": DRUMS},
        {"drums": DRUMS * EARLY, "Perc": DRUMS * ~EARLY},
        {"Bass Drum": DRUMS * EARLY, "HiHat2": DRUMS * ~EARLY},
        {"drums": DRUMS, "boom": DRUMS * EARLY, "tss": DRUMS * ~EARLY},
    ],
    ids=" ".join,
)
def test_drums_go_by_many_names(tmp_path, drums):
    stems = load(tmp_path / "My Song", {"mixture": MIXTURE, "bass": BASS, "steel drums": OTHER, "vox": VOCALS} | drums)
    assert_near(stems.percussive, DRUMS)
    assert_near(stems.harmonic, PITCHED)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"vocals": None}, r"vocals is missing: bass.wav \+ drums.wav \+ other.wav do not make the mixture"),
        ({"other": OTHER.flip(-1).roll(999)}, "do not make the mixture"),
        ({"drums": DRUMS.roll(999)}, "do not make the mixture"),
        ({"bass": 3 * BASS}, "need the gains 0.33, 1.00"),
        ({"mixture": demo_song(RATE, 3.0, 5).mixture}, "do not make the mixture"),
        ({"mixture": None, "drums.flac": DRUMS.roll(999)}, "drums.flac and drums.wav are for one stem"),
        ({"drums": None, "instrumental": MIXTURE - VOCALS}, "drums stem is missing"),
    ],
)
def test_stems_that_do_not_make_their_mixture_fail_by_name(tmp_path, change, cause):
    with pytest.raises(HPSSError, match=cause):
        load(tmp_path, FOUR | {"mixture": MIXTURE} | change)


@pytest.mark.parametrize("suffix", ["ogg", "mp3"])
@pytest.mark.parametrize("voice", [VOCALS, None], ids=["sung", "instrumental"])
def test_lossy_stems_add_up_roughly_and_still_work(tmp_path, suffix, voice):
    mixture = MIXTURE if voice is not None else MIXTURE - VOCALS
    files = FOUR | {"vocals": voice, "mixture": mixture, "no_drums": mixture - DRUMS}
    stems = load(tmp_path, {f"{name}.{suffix}": samples for name, samples in files.items()})
    assert sdr(mixture - DRUMS, stems.harmonic) > 15
    assert f"no_drums.{suffix} was left out" in stems.notes[0]


def test_a_mono_stem_among_stereo_ones_is_copied(tmp_path):
    wide = {name: torch.cat([x, 0.5 * x]) for name, x in FOUR.items() if name != "bass"}
    stems = load(tmp_path, wide | {"bass": BASS, "mixture": sum(wide.values()) + BASS})
    assert_near(stems.stems["bass"], BASS.repeat(2, 1))
    assert stems.notes == ["bass.wav is mono, and was copied to all 2 channels"]


def test_moisesdb_is_read_by_its_metadata(tmp_path):
    tracks = {
        "drums": {"kick drum": DRUMS * EARLY},
        "percussion": {"a-tonal percussion (claps, shakers)": DRUMS * ~EARLY, "pitched percussion (mallets)": OTHER},
        "bass": {"bass guitar": BASS},
        "vocals": {"lead": VOCALS / 2, "double": VOCALS / 2},
    }
    folder, listed = tmp_path / "moisesdb_v0.1/1f-2e", []
    for stem, kinds in tracks.items():
        listed.append({"stemName": stem, "tracks": [{"id": kind[:4], "trackType": kind} for kind in kinds]})
        for kind, samples in kinds.items():
            write(folder / stem / f"{kind[:4]}.wav", samples)
    (folder / "data.json").write_text(json.dumps({"stems": listed}))
    stems = load(tmp_path, {})
    for name, samples in FOUR.items():
        assert_near(stems.stems[name], samples)
    (folder / "vocals/lead.wav").unlink()
    with pytest.raises(HPSSError, match=r"the track lead that data\.json lists is missing"):
        load(tmp_path, {})


def test_slakh_is_read_by_its_metadata(tmp_path):
    folder, kinds = tmp_path / "validation/Track00001", ["Guitar", "Drums", "Bass", "Chromatic Percussion", "Piano"]
    listed = {f"S0{index}": {"inst_class": kind, "is_drum": kind == "Drums"} for index, kind in enumerate(kinds)}
    for name, samples in {
        "mix": MIXTURE,
        **{f"stems/S0{i}": x for i, x in enumerate([OTHER, DRUMS, BASS, VOCALS])},
    }.items():
        write(folder / f"{name}.flac", samples, subtype="PCM_24")
    (folder / "metadata.yaml").write_text(yaml.safe_dump({"stems": listed}))
    shutil.copytree(folder, tmp_path / "omitted/Track00002")
    (song,) = find_songs(tmp_path)
    assert (song.name, song.subset) == ("Track00001", "valid")
    assert_near(song.load().harmonic, PITCHED)
    assert_near(song.load().percussive, DRUMS)
    (folder / "metadata.yaml").write_text("stems: 3")
    with pytest.raises(HPSSError, match="not Slakh metadata"):
        load(tmp_path, {})


def test_a_stem_mp4_names_its_streams(tmp_path):
    encode(tmp_path / "x.stem.mp4", MIXTURE, *FOUR.values())
    parts = find_songs(tmp_path)[0].open()
    assert parts.by_part()["percussive"] == ["its drums stream"]
    assert sdr(DRUMS, parts.percussive.read()) > 10


def test_a_song_linked_into_two_subsets_is_in_both(tmp_path):
    write_song(tmp_path / "test/x")
    (tmp_path / "train").mkdir()
    (tmp_path / "train/x").symlink_to(tmp_path / "test/x")
    assert [song.subset for song in find_songs(tmp_path)] == ["test", "train"]


def test_outputs_in_a_songs_own_folder_hide_nothing_and_join_nothing(tmp_path):
    folder = write_song(tmp_path / "songs/x")
    jobs.separate(folder / "mixture.wav", folder, method="filter")
    jobs.drums(folder / "mixture.wav", folder, clicks=True)
    for root in (tmp_path / "songs", folder):
        assert [(song.name, len(song.files)) for song in find_songs(root)] == [("x", 5)]
        assert jobs.separate(root, tmp_path / f"out-{root.name}", method="filter").done == 5


def estimated(tmp_path, files):
    write_song(tmp_path / "songs/My Song", 3.0)
    for name, samples in files.items():
        write(tmp_path / "theirs" / (name if "." in name else f"My Song/{name}.wav"), samples)
    return jobs.evaluate(tmp_path / "songs", tmp_path / "out", estimates=tmp_path / "theirs", config=QUICK)


LEAKY = {"drums": 0.9 * DRUMS, "bass": BASS + 0.1 * DRUMS, "other": OTHER, "vocals": VOCALS}


@pytest.mark.parametrize(
    "files",
    [
        LEAKY | {"no_vocals": MIXTURE - VOCALS},
        LEAKY | {"no_drums": PITCHED + 0.1 * DRUMS, "instrumental": MIXTURE - VOCALS},
        {"percussive": 0.9 * DRUMS, "harmonic": PITCHED + 0.1 * DRUMS, "vocal": 0.7 * VOCALS},
        {"percussive": 0.9 * DRUMS, "harmonic": PITCHED - 0.1 * DRUMS, "residual": 0.2 * DRUMS},
        {f"My Song_({name.title()})_htdemucs_ft.wav": samples for name, samples in LEAKY.items()},
        {"1_My Song_(Drums).wav": 0.9 * DRUMS, "1_My Song_(Instrumental).wav": PITCHED + 0.1 * DRUMS},
    ],
    ids=["no_vocals", "two sums", "stale vocal", "residual", "flat", "numbered"],
)
def test_estimates_are_chosen_by_the_same_check(tmp_path, files):
    scores = estimated(tmp_path, files).summary["scores"]
    windows = [x.view(3, RATE).square().sum(1) for x in (PITCHED, 0.1 * DRUMS)]
    assert scores["harmonic"]["SDR"] == pytest.approx(float(10 * (windows[0] / windows[1]).log10().median()), abs=0.01)
    assert scores["percussive"]["SDR"] == pytest.approx(20, abs=0.01)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"drums": DRUMS, "vocals": VOCALS}, "bass and other is missing: drums.wav + vocals.wav do not make"),
        ({"drums": DRUMS, "vocals": VOCALS, "no_vocals": MIXTURE - VOCALS}, "do not make the mixture"),
        ({"percussive": DRUMS, "harmonic": PITCHED, "My Song/harmonic.flac": PITCHED}, "are for one stem"),
        ({f"My Song_({x})_{model}.wav": DRUMS for x in ("Drums", "No Drums") for model in "ab"}, "are for one stem"),
    ],
)
def test_estimates_that_cannot_be_scored_fail_by_name(tmp_path, files, cause):
    (failure,) = estimated(tmp_path, files).failures
    assert cause in failure


def test_a_poor_separator_is_scored_not_refused(tmp_path):
    song = estimated(tmp_path, {"harmonic": 0.75 * MIXTURE, "percussive": MIXTURE.flip(-1)}).summary["methods"]
    assert song["theirs"]["scores"]["harmonic"] == pytest.approx(song["scaled mixture"]["scores"]["harmonic"])
    assert "only roughly" in song["theirs"]["songs"]["My Song"]["notes"][0]


def test_estimates_follow_the_manifest(tmp_path, cli):
    songs, stems = write_song(tmp_path / "songs/x").parent, tmp_path / "stems"
    jobs.separate(songs, stems, method="two-stage", include="mixture.*")
    jobs.separate(songs, stems, method="filter", format="flac", include="mixture.*")
    assert read(stems / "x/mixture/vocal.wav").any()
    status, _, messages = cli("evaluate", songs, "-o", tmp_path / "out", "--method", "filter", "--estimates", stems)
    rows = json.loads((tmp_path / "out/summary.json").read_text())["methods"]
    assert (status, list(rows["stems"]["scores"])) == (0, ["harmonic", "percussive"])
    assert rows["stems"]["scores"]["harmonic"] == pytest.approx(rows["filter"]["scores"]["harmonic"], abs=0.01)
    assert "true stems: harmonic = bass.wav + other.wav + vocals.wav; percussive = drums.wav (x)" in messages
    assert "stems: harmonic = harmonic.flac; percussive = percussive.flac" in messages


def test_real_songs_pass_lossy_or_mastered_and_fail_with_a_stem_missing(data, tmp_path):
    for name in ("Rock", "Reggae", "SpeedMetal"):
        files = {path.stem: read(path)[:, :300_000] for path in (data / "songs" / name).glob("*.flac")}
        extra = {"instrumental": files["mixture"] - files["vocals"], "mixture": mastered(files["mixture"])}
        for stem, samples in (files | extra).items():
            write(tmp_path / name / f"{stem}.mp3", samples, 44100)
        stems = load(tmp_path / name, {})
        assert sdr(files["mixture"] - files["drums"], stems.harmonic) > 15
        for stem in ("bass", "instrumental"):
            (tmp_path / name / f"{stem}.mp3").unlink()
        with pytest.raises(HPSSError, match="bass is missing"):
            load(tmp_path / name, {})
