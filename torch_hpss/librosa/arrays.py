"""NumPy arrays as tensors."""

import numpy as np
import torch
from torch import Tensor

from ..ops.checks import HPSSError


def as_tensor(name: str, array: np.ndarray) -> Tensor:
    """A checked array, which is never written to. Where torch cannot share its memory, it is copied."""
    if not isinstance(array, np.ndarray):
        raise HPSSError(f"{name} must be a NumPy array, got {type(array).__name__}")
    if array.dtype.kind not in "fc" or array.dtype.char in "gG":
        raise HPSSError(f"{name} must be floating point, of at most 64 bits; got {array.dtype}")
    if not np.isfinite(array).all():
        raise HPSSError(f"{name} holds NaN or infinite values")
    plain_strides = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    if not (plain_strides and array.flags.writeable and array.dtype.isnative):
        array = np.array(array, array.dtype.newbyteorder("="))
    return torch.from_numpy(array)
