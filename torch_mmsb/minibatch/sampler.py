"""Draws a batch in chunks, with no list of all the rows."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.utils.data import Sampler


class StratifiedSampler(Sampler[Tensor]):
    """One row from each of `size` stretches of the data, the same at every iteration.

    No row comes twice, and each is as likely as any other. Each chunk spans all the data, so it is
    a fair sample of them even if they are sorted. The next chunk takes the rows beside
    them, so the pages of a memory map are read once.
    """

    def __init__(self, rows: int, size: int, chunks: int, seed: int) -> None:
        self.rows, self.size, self.chunks = rows, size, chunks
        self._seed = seed

    def __iter__(self) -> Iterator[Tensor]:
        rows, size, chunks = self.rows, self.size, min(self.chunks, self.size)
        generator = torch.Generator("cpu").manual_seed(self._seed)
        shift = torch.randint(rows, (), generator=generator, device="cpu")
        # Each run of `chunks` strata is dealt out from its own place, since rows may be periodic.
        runs = torch.arange(0, size, chunks, device="cpu")
        turns = torch.randint(chunks, runs.shape, generator=generator, device="cpu")
        for i in range(chunks):
            strata = runs + (turns + i) % chunks
            strata = strata[strata < size]
            if size == rows:
                yield strata
                continue
            first, end = strata * rows // size, (strata + 1) * rows // size
            draws = torch.randint(2**62, strata.shape, generator=generator, device="cpu")
            yield (first + draws % (end - first) + shift) % rows


def sample(rows: int, size: int) -> Tensor:
    """A fair sample of up to so many of the rows, which is always the same."""
    return next(iter(StratifiedSampler(rows, min(size, rows), chunks=1, seed=0)))
