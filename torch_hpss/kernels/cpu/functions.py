"""Functions of float32 vectors. The logarithm and the exponential are to about 2e-7; LLVM's take a lane at a time."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add

from .code import FLOAT, INT, Value

_ROOT_HALF = 0x3F3504F3  # the bits of sqrt(1/2)
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest integer in the lowest bits
_LOG_2_HIGH = 0.693359375  # so few bits that its product with an exponent is exact


def _polynomial(x: Value, coefficients: list[float]) -> Value:
    """From the constant term up."""
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def log(x: Value) -> Value:
    """x = m 2^e with m near 1, and log m = 2 atanh((m - 1) / (m + 1)) as a series."""
    bits = x.convert("bitcast", INT)
    exponent = (bits - _ROOT_HALF) >> 23
    mantissa = (bits - (exponent << 23)).convert("bitcast", FLOAT)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = ratio * _polynomial(ratio * ratio, [2 / n for n in (1, 3, 5, 7, 9)])
    return exponent.convert("sitofp", FLOAT) * math.log(2) + series + x * 0  # the last term keeps a NaN


def exp(x: Value) -> Value:
    """exp x = 2^n exp r, with r small enough for a Taylor series. It saturates at 2e-38 and 6e37."""
    x = x.maximum(-87).minimum(87)
    rounded = x * math.log2(math.e) + _ROUNDER
    whole = rounded - _ROUNDER
    rest = x - whole * _LOG_2_HIGH - whole * (math.log(2) - _LOG_2_HIGH)
    power = ((rounded.convert("bitcast", INT) + 127) << 23).convert("bitcast", FLOAT)
    return _polynomial(rest, [1 / math.factorial(n) for n in range(8)]) * power


def sigmoid(x: Value) -> Value:
    return x.code.constant(FLOAT, [1] * x.lanes) / (exp(x * -1) + 1)


def normalised(vectors: Sequence[Value], eps: float) -> list[Value]:
    """A layer norm over all the lanes of `vectors`."""
    share = 1 / (len(vectors) * vectors[0].lanes)
    mean = reduce(add, vectors).total() * share
    centred = [vector - mean for vector in vectors]
    variance = reduce(add, (vector * vector for vector in centred)).total() * share
    scale = mean.code.constant(FLOAT, [1]) / (variance + eps).sqrt()
    return [vector * scale for vector in centred]
