"""Which of a dataset's songs are for training, for validation and for testing."""

from collections.abc import Sequence

_SUBSETS = {
    **dict.fromkeys(("train", "training", "dev"), "train"),
    **dict.fromkeys(("valid", "validation", "validate", "val"), "valid"),
    **dict.fromkeys(("test", "testing"), "test"),
}
MUSDB18_VALIDATION = (
    "Actions - One Minute Smile",
    "Alexander Ross - Goodbye Bolero",
    "ANiMAL - Rockshow",
    "Clara Berry And Wooldog - Waltz For My Victims",
    "Fergessen - Nos Palpitants",
    "James May - On The Line",
    "Johnny Lokke - Promises & Lies",
    "Leaf - Summerghost",
    "Meaxic - Take A Step",
    "Patrick Talbot - A Reason To Leave",
    "Skelpolu - Human Mistakes",
    "Traffic Experiment - Sirens",
    "Triviul - Angelsaint",
    "Young Griffo - Pennies",
)
"""The songs of MUSDB18's training set that its authors set apart, as the `musdb` package lists them."""


def subset_of(names: Sequence[str]) -> str | None:
    """The subset that the last of these folder names to mean one stands for: "train", "valid" or "test"."""
    return next((_SUBSETS[name.lower()] for name in reversed(names) if name.lower() in _SUBSETS), None)
