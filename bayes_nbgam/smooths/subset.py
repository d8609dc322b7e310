"""A seeded subset that equals R's `set.seed(seed); sample(size, count)`."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np


# The smooths of one model mostly ask for the same subset.
@lru_cache(maxsize=4)
def seeded_subset(size: int, count: int, seed: int) -> tuple[int, ...]:
    """Draw `count` of `range(size)` without replacement, by rejection from random bits."""
    halves = _upper_halves(seed)
    moved: dict[int, int] = {}
    chosen = []
    for left in range(size, size - count, -1):
        bits = (left - 1).bit_length()
        pick = left
        while pick >= left:
            pick = 0
            for _ in range(bits // 16 + 1):
                pick = pick << 16 | next(halves)
            pick &= (1 << bits) - 1
        chosen.append(moved.get(pick, pick))
        moved[pick] = moved.get(left - 1, left - 1)
    return tuple(chosen)


def _upper_halves(seed: int) -> Iterator[int]:
    """Yield the top 16 bits of each output of a congruentially seeded Mersenne Twister."""
    words = []
    for _ in range(51 + 624):
        seed = (69069 * seed + 1) % 2**32
        words.append(seed)
    twister = np.random.MT19937()
    twister.state = {
        "bit_generator": "MT19937",
        "state": {"key": np.array(words[51:], dtype=np.uint32), "pos": 624},
    }
    while True:
        yield from (twister.random_raw(4096) >> 16).tolist()
