"""The selection network: the medians of a tile of neighbouring windows, by minima and maxima alone.

The samples that all of a tile's windows share are sorted once, by Batcher's odd-even merge. Each half of the tile
then merges in the samples that its own windows share, and so on down to single windows. After each merge, the
ranks that can no longer be a median are dropped, along with every comparison that only they needed.
"""

from functools import cache

from .graph import Graph, Program, Real

MAX_MEDIAN_SIZE = 127
"""Larger windows are left to the tensor form, whose code does not grow with them."""


def _merge(first: list[Real], second: list[Real]) -> list[Real]:
    """Merge two ascending lists of any lengths."""
    if not first or not second:
        return first or second
    if len(first) == len(second) == 1:
        return [first[0].minimum(second[0]), first[0].maximum(second[0])]
    even, odd = _merge(first[::2], second[::2]), _merge(first[1::2], second[1::2])
    merged = even[:1]
    for pair in zip(odd, even[1:]):
        merged += _merge([pair[0]], [pair[1]])
    return merged + odd[len(even) - 1 :] + even[len(odd) + 1 :]


def _sort(samples: list[Real]) -> list[Real]:
    half = len(samples) // 2
    return _merge(_sort(samples[:half]), _sort(samples[half:])) if half else samples


@cache
def median_network(size: int, tile: int) -> Program:
    """Output i is the upper median of the loads i to i + `size` - 1. `tile` is a power of two, at most `size`."""
    graph = Graph()
    samples = [graph.record("load", details=(index,)) for index in range(size + tile - 1)]

    def medians(first: int, count: int, shared: list[Real], rank: int) -> list[Real]:
        """For `count` windows from `first`, whose median has this `rank` among `shared` and the samples to come."""
        lowest = max(0, rank - (count - 1))  # each window has count - 1 samples still to come
        shared, rank, half = shared[lowest : rank + 1], rank - lowest, count // 2
        if count == 1:
            return shared
        before = _sort(samples[first + half - 1 : first + count - 1])
        earlier = medians(first, half, _merge(shared, before), rank)
        after = _sort(samples[first + size : first + size + half])
        return earlier + medians(first + half, half, _merge(shared, after), rank)

    return graph.program(medians(0, tile, _sort(samples[tile - 1 : size]), size // 2))


def largest_tile(size: int, limit: int) -> int:
    """A larger tile takes fewer steps for each output, and more registers. 31 points take 42 at 8, and 32 at 16."""
    return 1 << (min(size, limit).bit_length() - 1)
