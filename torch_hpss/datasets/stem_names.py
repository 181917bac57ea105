"""What a stem's file name says that it holds."""

import re
from collections.abc import Sequence
from pathlib import Path

MIXTURE, DRUMS, VOCALS, HARMONIC = "mixture", "drums", "vocals", "harmonic"
ACCOMPANIMENT = "accompaniment"
FOUR_STEMS = (DRUMS, "bass", "other", VOCALS)

_ALIASES = {
    **dict.fromkeys(("mix", "full mix"), MIXTURE),
    **dict.fromkeys(("vocal", "vox", "voice"), VOCALS),
    **dict.fromkeys(("drum", "percussive", "drumkit", "drum kit", "drumset", "drum set"), DRUMS),
    **dict.fromkeys(("nodrums", "without drums", "minus drums", "drumless", "no drum"), "no drums"),
    "others": "other",
}
_DRUM = (
    r"drums?|drms?|percussions?|percussive|kicks?|kik|snares?|snr|hi ?hats?|cymbals?|cyms?|overheads?|rimshots?"
    r"|claps?|shakers?|tambourines?|tambo?|congas?|bongos?|cowbells?|caj[oó]n|timbales?|tablas?|claves?|maracas?|cabasa"
    r"|g[uü]iro|djembe|darbuka|doumbek|bodhr[aá]n|taiko|surdo|pandeiro|shekere|castanets?|wood ?blocks?|agogo|sidestick"
)
_DOUBTFUL_DRUM = r"percs?|kit|hats?|hh|toms?|ride|crash|splash|china|beats?|oh[slr]?|ovh|bd|sd|rim|snaps?|batterie"
_BEFORE, _AFTER = (
    "bass|floor|rack|hand|open|closed|sub|low?|mid|hi|high",
    "in|out|top|up|bottom|bot|down|room|kit|set|loops?|mic|bus|l|r",
)
_PERCUSSIVE = re.compile(rf"\b({_BEFORE})?({_DRUM})({_AFTER})?\b")
_DOUBTFUL = re.compile(rf"\b((floor|rack|open|closed|low?|mid|hi|high)(toms?|hats?)|{_DOUBTFUL_DRUM})\b")
"""Also people's names and other words, so they count only where no pitched instrument is named."""
_PITCHED = re.compile(
    r"\b(bass|gtrs?|guitars?|keys|piano|organ|rhodes|strings|horns?|sax|vocals?|vox|voice|choir|bg?vs?)\b"
)
_NOT_PERCUSSIVE = re.compile(r"\b(steel|pitched|chromatic|tuned|vocals?|vox|guitar|piano)\b")
_NEGATION = re.compile(r"\b(no|non|without|minus)\b")
_MAIN_DRUM = re.compile(r"\b(drums|kick|snare)\b")
_PARTIAL_SUM = re.compile(r"\b(no|without|minus|instrumental|accompaniment|karaoke|backing track)\b")
_WHOLE_SUM = re.compile(r"\b(mix|mixture|mixdown|master|mastered)\b")
_RESTS = {HARMONIC: DRUMS, **dict.fromkeys((ACCOMPANIMENT, "instrumental", "karaoke", "backing track"), VOCALS)}
_VOICE = re.compile(r"\b(vocals?|vox|voices?|singers?|choir|bg?vs?)\b")
_OTHER_SOUND = re.compile(
    r"\b(rest|residual|music|melody|speech|synths?|pads?|brass|winds?|violins?|cellos?|flutes?)\b"
)
_FLAT = re.compile(r"(?P<song>.+)_\((?P<stem>[^()]+)\)(_.*)?")


def words(text: str) -> str:
    """Lower-case words, split at case changes, digits and separators: "01_LeadVocal2" is "lead vocal"."""
    spaced = "".join(f" {letter}" if _starts_a_word(text, index) else letter for index, letter in enumerate(text))
    return " ".join(re.findall(r"[^\W\d_]+", spaced.casefold())) or text.casefold()


def _starts_a_word(text: str, index: int) -> bool:
    """A capital after a small letter, or the last of several before small ones: "KickIn", "OHLeft", but not "BVs"."""
    before, after = text[index - 1 : index], text[index + 1 : index + 3]
    return text[index].isupper() and (
        before.islower() or (before.isupper() and after.isalpha() and after.islower() and len(after) == 2)
    )


def flat_name(path: Path) -> tuple[str, str] | None:
    """The song and the stem in a name such as `song_(Drums)_model.wav`."""
    found = _FLAT.fullmatch(path.stem)
    return (found["song"], found["stem"]) if found else None


def label_of(path: Path, song: str) -> str:
    """The stem that a file of `song` is named for, in one spelling. The song's own name in it is not taken for that."""
    flat, title = flat_name(path), words(song)
    name = flat[1] if flat else path.stem
    label = plain if is_known(_ALIASES.get(plain := words(name.casefold()), plain)) else words(name)
    if not flat and not is_known(_ALIASES.get(label, label)):
        letters = " ?".join(map(re.escape, title.replace(" ", "")))  # folder and file may differ in case
        label = re.sub(f"^{letters} ", "", label)
    return _ALIASES.get(label, label)


def label_of_name(name: str) -> str:
    """The same spelling, for a name that is no file's."""
    return _ALIASES.get(label := words(name), label)


def numbered(label: str, path: Path) -> str:
    """`label` with the last number in its file's name, if there is one."""
    numbers = re.findall(r"\d+", flat[1] if (flat := flat_name(path)) else path.stem)
    return f"{label} {int(numbers[-1])}" if numbers else label


def is_known(label: str) -> bool:
    """Whether a file of this name marks its folder as a song."""
    return label in (MIXTURE, HARMONIC, "percussion", "no drums", *FOUR_STEMS)


def name_a_band(labels: Sequence[str]) -> bool:
    """Whether these are a song's stems: one has a usual name, or some are drums and some pitched instruments."""
    has_drums = any(_MAIN_DRUM.search(label) and is_percussive(label) for label in labels)
    has_pitch = any(_PITCHED.search(label) and not is_percussive(label) for label in labels)
    return any(map(is_known, labels)) or (has_drums and has_pitch)


def stated_part(path: Path) -> str | None:
    """The part that a name such as `Bells.percussive.wav` insists on."""
    mark = Path(path.stem).suffix.casefold().removeprefix(".")
    return mark if mark in (HARMONIC, "percussive") else None


def name_stating(path: Path, part: str) -> str:
    """What to call `path`, so that `stated_part` gives `part`."""
    return f"{path.stem}.{part}{path.suffix}"


def is_percussive(label: str) -> bool:
    named = _NEGATION.split(label)[0]  # "drums no kick" is percussive, and "no drums" is not
    if _NOT_PERCUSSIVE.search(named):
        return False
    return bool(_PERCUSSIVE.search(named) or (_DOUBTFUL.search(named) and not _PITCHED.search(named)))


def is_understood(label: str) -> bool:
    """Whether a name says on which side its stem belongs."""
    is_named = any(pattern.search(label) for pattern in (_PITCHED, _VOICE, _NOT_PERCUSSIVE, _OTHER_SOUND))
    return is_named or is_known(label) or is_percussive(label) or suggests_a_sum(label)


def suggests_a_sum(label: str) -> bool:
    return bool(_WHOLE_SUM.search(label)) or suggests_a_partial_sum(label)


def suggests_a_partial_sum(label: str) -> bool:
    return bool(_PARTIAL_SUM.search(label))


def rest_of(label: str) -> str | None:
    """The stem that a name such as "accompaniment" or "no drums" stands for everything but."""
    if lacking := re.fullmatch(r"(no|without|minus) (.+)", label):
        return _ALIASES.get(lacking[2], lacking[2])
    return _RESTS.get(label)


def name_of_rest(stem: str) -> str:
    return ACCOMPANIMENT if stem == VOCALS else f"no {stem}"


def usual_stem(label: str) -> str:
    """Which of MUSDB18's four stems would hold it."""
    if is_percussive(label):
        return DRUMS
    return VOCALS if _VOICE.search(label) else "bass" if "bass" in label.split() else "other"


def is_complete(labels: set[str]) -> bool:
    """Whether stems of these names cover any song."""
    return DRUMS in labels and (labels >= set(FOUR_STEMS) or bool(labels & {HARMONIC, "no drums"}))
