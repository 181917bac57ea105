"""`librosa.decompose.hpss`."""

import math
from typing import Any

import numpy as np

from ..hpss.median import median_hpss
from .arrays import as_tensor
from .errors import as_parameter_errors

__all__ = ["hpss"]


@as_parameter_errors()
def hpss(
    S: np.ndarray, *, kernel_size: Any = 31, power: float = 2.0, mask: bool = False, margin: Any = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Split a spectrogram by median filtering.

    Args:
        S: Complex values or magnitudes, (..., freq, frames). Decibels are refused.
        kernel_size: Frames of the harmonic median and bins of the percussive one: one number, or a pair.
        power: Exponent of the soft mask.
        mask: Return the masks in place of the parts. They are Boolean if `power` is infinite.
        margin: How many times stronger a part must be to take a bin: one number of at least 1, or a pair.

    Returns:
        The harmonic and the percussive spectrogram, each of the shape of `S`.

    Examples:
        >>> import numpy
        >>> from torch_hpss.librosa import decompose
        >>> harmonic, percussive = decompose.hpss(numpy.ones((1025, 50)), margin=2)
        >>> harmonic.shape
        (1025, 50)
    """
    if isinstance(S, np.ndarray) and S.dtype.kind in "iu":
        S = S.astype(np.result_type(S.dtype, np.float32))
    parts = median_hpss(as_tensor("S", S), kernel_size=kernel_size, power=power, mask=mask, margin=margin)
    harmonic, percussive = ((part.bool() if mask and power == math.inf else part).numpy() for part in parts)
    return harmonic, percussive
