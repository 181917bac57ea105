"""The random choices that synthesis makes."""

import math
import random
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

T = TypeVar("T")


class Rng(random.Random):
    """A seeded generator. Everything random about a song comes from one, so its seed names the song."""

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def gain(self, low_db: float, high_db: float) -> float:
        return float(10 ** (self.uniform(low_db, high_db) / 20))

    def weighted(self, weights: Mapping[T, float]) -> T:
        return self.choices(list(weights), list(weights.values()))[0]

    def noise(self, size: int) -> np.ndarray:
        return np.random.default_rng(self.getrandbits(64)).standard_normal(size, np.float32)
