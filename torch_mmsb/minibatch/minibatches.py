"""The mean loss over a minibatch that stays fixed until the next is drawn."""

import math
import random
from collections.abc import Iterator

import torch
from torch import Tensor

from ..closure.errors import is_out_of_memory
from ..closure.ranks import Ranks
from .chunk import ChunkLoss, Term, read
from .sampler import StratifiedSampler


class Minibatches:
    """Calling it gives this rank's term of the batch's loss, whose gradient is left in `.grad`.

    All ranks make equally many forward and backward calls.

    Attributes:
        total: The rows of all ranks.
        size: Those of them in the batch.
        passes: The rows evaluated so far, over `total`.
    """

    def __init__(self, loss: ChunkLoss, chunk_size: int, seed: int, ranks: Ranks | None) -> None:
        self.loss, self.ranks = loss, ranks
        self._seeds = random.Random(f"{seed} {ranks.rank if ranks else 0}")
        self._seed = self._whole_seed = self._seeds.getrandbits(62)
        own = [loss.rows.count, chunk_size]
        self._shards = ranks.gather(own) if ranks else [own]
        self.total = sum(count for count, _ in self._shards)
        self.size, self.passes = 0, 0.0

    def chunks_of(self, size: int) -> int:
        """How many calls of the user's loss such a batch takes on each rank."""
        return max(math.ceil(self._share(count, size) / most) for count, most in self._shards)

    def _share(self, count: int, size: int) -> int:
        return -(-count * size // self.total)

    def draw(self, size: int) -> None:
        """Fix a new batch, of which each rank has its share. All the data make only one."""
        self.size = size
        self._seed = self._whole_seed if size == self.total else self._seeds.getrandbits(62)
        self._cut()

    def _cut(self) -> None:
        count, chunks = self.loss.rows.count, self.chunks_of(self.size)
        self._sampler = StratifiedSampler(count, self._share(count, self.size), chunks, self._seed)
        self._only_chunk = list(self._sampler) if chunks == 1 else None
        self._means: list[float] = []  # Of the chunks, in the last call.

    def __call__(self, backward: bool = True) -> Tensor:
        self.passes += self.size / self.total
        # The rows of a rank in the mean, were all shards sampled as densely as this one.
        divisor = self._sampler.size * self.total / (self.loss.rows.count * len(self._shards))
        terms = self._terms(divisor, backward)
        means, weights = (read(side) for side in zip(*terms, strict=True))
        self._means = means
        if negative := [weight for weight in weights if weight < 0]:
            raise ValueError(f"The weight in (mean, weight) must be >= 0, but is {negative[0]}.")
        loss = sum(w / divisor * mean for mean, w in zip(means, weights, strict=True) if w)
        if self.loss.is_weighted:
            loss *= self._normalize(sum(weights) / divisor, backward)
        return torch.tensor(loss, dtype=terms[0].mean.dtype, device="cpu")

    def each_chunk(self) -> Iterator[tuple[Tensor, int, bool]]:
        """Its rows, its seed, and whether it counts. One that does not just keeps ranks in step."""
        for index, rows in enumerate(self._only_chunk or self._sampler):
            yield rows, self._seed + 2 * index, True
        yield from [(rows, self._seed, False)] * (self._sampler.chunks - self._sampler.size)

    def highest_chunks(self, count: int) -> list[Tensor]:
        """The rows of those with the highest losses in the last call."""
        order = sorted(
            range(self._sampler.chunks), key=lambda i: self._means[i : i + 1], reverse=True
        )
        chosen = set(order[:count])
        return [rows for i, (rows, _, _) in enumerate(self.each_chunk()) if i in chosen]

    def _terms(self, divisor: float, backward: bool) -> list[Term]:
        while True:
            terms = []
            try:
                for rows, seed, counts in self.each_chunk():
                    own_divisor = divisor if counts else math.inf
                    term = self.loss(rows, seed, own_divisor if backward else None)
                    if counts:
                        terms.append(term)
                return terms
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                self._halve_chunks(error)
            for parameter in self.loss.parameters if backward else ():
                parameter.grad = None

    def _halve_chunks(self, error: Exception) -> None:
        """The batch keeps its rows, so a line search on it can go on."""
        size = math.ceil(self._sampler.size / self._sampler.chunks)
        if size == 1 or self.ranks:  # The other ranks may be waiting in `backward`.
            cure = "Pass a smaller chunk_size" if size > 1 else "No chunk_size can be smaller"
            kind = MemoryError if isinstance(error, MemoryError) else torch.OutOfMemoryError
            raise kind(
                f"loss_fn ran out of memory on a chunk of {size} row(s). {cure}. The parameters "
                "hold the fit so far."
            ) from error
        self._shards[0][1] = math.ceil(size / 2)
        self._cut()

    def _normalize(self, weight: float, backward: bool) -> float:
        """Divide the gradient by the batch's weight, and return the factor."""
        weight = self.ranks.average(weight, []) if self.ranks else weight
        if not weight and self.size == self.total:
            raise ValueError("loss_fn returned the weight 0 for all the data. Has it any labels?")
        factor = 1 / weight if weight else 0.0
        for parameter in self.loss.parameters if backward else ():
            if parameter.grad is not None:
                parameter.grad.mul_(factor)
        return factor
