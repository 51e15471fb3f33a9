"""Draws a batch in chunks, without building a list of all the rows."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor


class StratifiedSampler:
    """Draws one row from each of `size` consecutive strata, the same rows at every iteration.

    No row comes twice, all rows are equally likely, and `chunks` does not affect which are drawn.
    Each chunk spans all the data, so it is a fair sample even if they are sorted. The next chunk
    takes neighbouring rows, so the pages of a memory map are read once.
    """

    def __init__(self, rows: int, size: int, chunks: int, seed: int) -> None:
        self.rows, self.size, self.chunks, self._seed = rows, size, chunks, seed

    def __iter__(self) -> Iterator[Tensor]:
        return self.in_order(range(min(self.chunks, self.size)))

    def in_order(self, order: Iterable[int]) -> Iterator[Tensor]:
        rows, size, chunks = self.rows, self.size, min(self.chunks, self.size)
        # Each run of `chunks` strata is dealt to the chunks from a random offset, since the data
        # may be periodic.
        runs = np.arange(0, size, chunks)
        turns = self._random(size + runs) % chunks if chunks > 1 else 0
        shift = self._random(np.array([-1])) % rows
        for i in order:
            strata = runs + (turns + i) % chunks
            strata = strata[strata < size]
            if size < rows:
                first, end = strata * rows // size, (strata + 1) * rows // size
                strata = (first + self._random(strata) % (end - first) + shift) % rows
            yield torch.from_numpy(strata)

    def _random(self, places: np.ndarray) -> np.ndarray:
        """The numbers at these places in SplitMix64's stream, which can be read in any order."""
        z = places.astype(np.uint64) * 0x9E3779B97F4A7C15 + self._seed
        z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
        z = (z ^ (z >> 27)) * 0x94D049BB133111EB
        return ((z ^ (z >> 31)) >> 1).astype(np.int64)


def epoch(rows: int, size: int, seed: int) -> Iterator[Tensor]:
    """Batches of this size in a random order, each a fair sample, with no row in two of them."""
    batches = rows // size
    order = np.random.default_rng(seed).permutation(batches).tolist()
    return StratifiedSampler(rows, batches * size, batches, seed).in_order(order)


def sample(rows: int, size: int) -> Tensor:
    """A fair sample of at most `size` rows, which is the same at every call."""
    return next(iter(StratifiedSampler(rows, min(size, rows), chunks=1, seed=0)))
