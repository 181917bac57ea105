"""The features that follow HPSS, on tensors, with librosa's names, arguments and defaults.

Each takes any leading axes, and no row affects another. `lengths` says where the rows of a padded batch end: in samples
for `y`, and in frames for any other input. A row then gets the result that it would get alone, and zeros after its end.
"""

from .chroma import chroma_cqt, chroma_stft, tonnetz
from .constant_q import cqt
from .loudness import power_to_db, rms
from .mel import melspectrogram, mfcc
from .rhythm import onset_strength, tempo, tempogram
from .tuning import estimate_tuning

__all__ = [
    "chroma_cqt",
    "chroma_stft",
    "cqt",
    "estimate_tuning",
    "melspectrogram",
    "mfcc",
    "onset_strength",
    "power_to_db",
    "rms",
    "tempo",
    "tempogram",
    "tonnetz",
]
