"""What a stem's file name says that it holds."""

import re
from pathlib import Path

MIXTURE, DRUMS, VOCALS, HARMONIC = "mixture", "drums", "vocals", "harmonic"
FOUR_STEMS = (DRUMS, "bass", "other", VOCALS)

_ALIASES = {
    **dict.fromkeys(("mix", "full mix"), MIXTURE),
    **dict.fromkeys(("vocal", "vox", "voice"), VOCALS),
    **dict.fromkeys(("drum", "percussive", "drumkit", "drum kit", "drumset", "drum set"), DRUMS),
    **dict.fromkeys(("nodrums", "without drums", "minus drums", "drumless", "no drum"), "no drums"),
    "others": "other",
}
_PERCUSSIVE = re.compile(
    r"\b(drum(s|kit|set)?|perc(s|ussions?|ussive)?|kit|kicks?|snares?|(hi ?)?hats?|hh|toms?|cymbals?|overheads?|ride"
    r"|crash|(hand)?claps?|shakers?|tambourines?|congas?|bongos?|cowbell|cajon|timbales|tabla|beats?)\b"
)
_NOT_PERCUSSIVE = re.compile(r"\b(no|non|without|minus|steel|pitched|chromatic|tuned|vocals?|vox|guitar|piano)\b")
_PARTIAL_SUM = re.compile(r"\b(no|without|minus|instrumental|accompaniment|karaoke|backing track)\b")
_WHOLE_SUM = re.compile(r"\b(mix|mixture|mixdown|master|mastered)\b")
_FLAT = re.compile(r"(?P<song>.+)_\((?P<stem>[^()]+)\)(_.*)?")


def words(text: str) -> str:
    """Lower-case words, without punctuation or numbers: "01_Lead-Vocal2" is "lead vocal"."""
    return " ".join(re.findall(r"[^\W\d_]+", text.casefold())) or text.casefold()


def flat_name(path: Path) -> tuple[str, str] | None:
    """The song and the stem in a name such as `song_(Drums)_model.wav`."""
    found = _FLAT.fullmatch(path.stem)
    return (found["song"], found["stem"]) if found else None


def label_of(path: Path, song: str) -> str:
    """The stem that a file of `song` is named for, in one spelling. The song's own name in it is not taken for that."""
    flat, title = flat_name(path), words(song)
    label = words(flat[1] if flat else path.stem)
    if not flat and not is_known(_ALIASES.get(label, label)) and label.startswith(f"{title} "):
        label = label.removeprefix(f"{title} ")
    return _ALIASES.get(label, label)


def is_known(label: str) -> bool:
    """Whether a file of this name marks its folder as a song."""
    return label in (MIXTURE, HARMONIC, "percussion", "no drums", *FOUR_STEMS)


def is_percussive(label: str) -> bool:
    return bool(_PERCUSSIVE.search(label)) and not _NOT_PERCUSSIVE.search(label)


def suggests_a_sum(label: str) -> bool:
    return bool(_WHOLE_SUM.search(label)) or suggests_a_partial_sum(label)


def suggests_a_partial_sum(label: str) -> bool:
    return bool(_PARTIAL_SUM.search(label))


def is_complete(labels: set[str]) -> bool:
    """Whether stems of these names cover any song."""
    return DRUMS in labels and (labels >= set(FOUR_STEMS) or bool(labels & {HARMONIC, "no drums"}))
