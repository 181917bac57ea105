"""librosa's HPSS functions, with its signatures and NumPy arrays in and out, at our speed.

Only these four are here, so keep librosa itself for the rest: `effects.hpss`, `effects.harmonic`,
`effects.percussive` and `decompose.hpss`.
"""

from ..ops.checks import HPSSError as ParameterError
from . import decompose, effects

__all__ = ["ParameterError", "decompose", "effects"]
