"""What a stem's name says, and what is heard in it."""

from pathlib import Path

import pytest
from helpers import RATE, assert_near, write

from torch_hpss.datasets.demo import demo_song
from torch_hpss.datasets.parts import StemFile
from torch_hpss.datasets.songs import find_songs
from torch_hpss.datasets.stem_names import label_of

SONG = demo_song(RATE, 3.0)


def load(folder, files):
    for name, samples in (files | {"mixture": SONG.mixture}).items():
        write(folder / f"{name}.wav", samples)
    return find_songs(folder)[0].load()


def percussive(names, song="My Song"):
    files = {name: Path(f"{name}.wav") for name in names}
    return [name for name, path in files.items() if StemFile(path, label_of(path, song)).is_percussive]


def test_names_are_split_at_case_changes_digits_and_separators():
    drums = [
        "01_KickIn",
        "02_SnareUp",
        "DrumsRoom",
        "FloorTom",
        "OverheadsL",
        "OH",
        "OHLeft",
        "OHR",
        "claves",
        "maracas",
        "cabasa",
        "guiro",
        "Güiro",
    ]
    drums += [
        "HiHat",
        "Hihats",
        "KICKOUT",
        "snaretop",
        "floortom",
        "Tom2",
        "BassDrum",
        "bassdrum",
        "DrumsNoKick",
        "SynthPerc",
        "DrUmS",
        "Rimshot",
    ]
    assert percussive(drums) == drums
    pitched = [
        "BassDI",
        "ElecGtr1",
        "LeadVox",
        "NoDrums",
        "SteelDrums",
        "TomVocal",
        "TomBass",
        "OffBeatOrgan",
        "BVs_oh",
        "Ohm",
        "Atom",
        "Bridge",
    ]
    assert percussive([*pitched, "Kickstarter", "percussive guitar", "Drums.harmonic"]) == []
    assert percussive(["DrumSong_Piano", "drumsong-Synth", "DrumSong_Kick"], "DrumSong") == ["DrumSong_Kick"]


@pytest.mark.parametrize(
    ("name", "stem", "own", "other"),
    [("Pads", "drums", "harmonic", "percussive"), ("Toms", "other", "percussive", "harmonic")],
)
def test_a_stem_that_sounds_like_the_other_part_gets_a_note_that_says_how_to_move_it(tmp_path, name, stem, own, other):
    """Half of `stem` is in a file of the wrong name."""
    half = SONG.stems[stem].clone()
    half[:, : half.shape[1] // 2] = 0
    files = SONG.stems | {stem: SONG.stems[stem] - half}
    (note,) = load(tmp_path / "as named", files | {name: half}).notes
    assert note.startswith(f"{name}.wav is counted as {own}, but ")
    assert f"sounds {other}. To override that, rename it {name}.{other}.wav" in note
    moved = load(tmp_path / "moved", files | {f"{name}.{other}": half})
    assert_near(moved.percussive, SONG.percussive)
    assert moved.notes == load(tmp_path / "confirmed", files | {f"{name}.{own}": half}).notes == []


def test_usual_names_are_heard_too(tmp_path):
    exchanged = SONG.stems | {"drums": SONG.stems["bass"], "bass": SONG.stems["drums"]}
    assert [note.split()[0] for note in load(tmp_path / "a", exchanged).notes] == ["bass.wav", "drums.wav"]
    assert load(tmp_path / "b", SONG.stems).notes == []


def test_the_real_songs_stems_get_no_note(data):
    assert [note for song in find_songs(data / "songs") for note in song.open().notes] == []
