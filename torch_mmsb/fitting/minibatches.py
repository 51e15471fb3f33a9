"""The mean loss over a minibatch that stays fixed until the next is drawn."""

import math
import random
from collections.abc import Iterator

import torch
from torch import Tensor

from ..arrays.ops import read
from ..closure.backward import Graph
from ..closure.errors import is_out_of_memory
from ..distributed.ranks import Job
from .budget import Budget
from .chunk import ChunkLoss, Term
from .sampler import StratifiedSampler, epoch


class Minibatches:
    """Draws batches. A call returns this rank's term of the batch's loss, and fills `.grad`.

    All ranks make equally many forward and backward calls.

    Attributes:
        total: The number of rows on all ranks together.
        size: The number of rows in the batch, over all ranks.
    """

    def __init__(
        self, loss: ChunkLoss, chunk_size: int, seed: int, ranks: Job, budget: Budget
    ) -> None:
        self.loss, self.ranks, self.budget = loss, ranks, budget
        self._seeds = random.Random(f"{seed} {ranks.rank}")
        self._seed = self._measure_seed = self._seeds.getrandbits(62)
        own = [loss.rows.count, chunk_size]
        self._shards = ranks.gather(own)
        self.total = sum(count for count, _ in self._shards)
        self.size = 0
        self._rows: Tensor | None = None  # The batch's rows, if it was drawn from an epoch.
        self._epoch: Iterator[Tensor] = iter(())

    @property
    def share(self) -> float:
        """The share of the data that the batch holds."""
        return self.size / self.total

    def chunks_of(self, size: int) -> int:
        """How many calls of the user's loss a batch of this size takes on each rank."""
        return max(math.ceil(self._share(count, size) / most) for count, most in self._shards)

    def graph(self) -> Graph:
        """What the graphs of the batch's chunks would show, taken together."""
        graph, rows = self.loss.graph, max(self.loss.graph_rows, 1)
        nodes, entries = graph.nodes * self.chunks_of(self.size), graph.entries * self.size // rows
        return graph._replace(nodes=nodes, entries=entries)

    def _share(self, count: int, size: int) -> int:
        return -(-count * size // self.total)

    def draw(self, size: int, is_measure: bool = False) -> None:
        """Draw a new batch, to which each rank contributes in proportion to its shard.

        With `is_measure`, a given size always gives the same batch, so its losses can be compared.
        """
        self.size, self._rows = size, None
        self._seed = self._measure_seed if is_measure else self._seeds.getrandbits(62)
        self._cut()

    def draw_next(self, size: int) -> None:
        """The next batch of an epoch, in which no row comes twice. The size must stay the same."""
        count, own = self.loss.rows.count, self._share(self.loss.rows.count, size)
        if (rows := next(self._epoch, None)) is None:
            self._epoch = epoch(count, own, self._seeds.getrandbits(62))
            rows = next(self._epoch)
        self.size, self._rows, self._seed = size, rows, self._seeds.getrandbits(62)
        self._cut()

    def _cut(self) -> None:
        count, chunks = self.loss.rows.count, self.chunks_of(self.size)
        own = self._share(count, self.size)
        self._sampler = StratifiedSampler(count, own, chunks, self._seed)
        self._chunks: list[Tensor] | None = None
        if self._rows is not None:
            self._chunks = [self._rows[i::chunks] for i in range(min(chunks, own))]
        elif chunks == 1:
            self._chunks = list(self._sampler)
        self._means: list[float] = []  # The mean loss of each chunk in the last call.

    def __call__(self, backward: bool = True) -> Tensor:
        self.budget.spend(self.share)
        # The divisor is the batch's mean row count per rank, if every shard were sampled as densely
        # as this one.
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
        """Yield each chunk's rows, its seed, and whether it counts toward the loss.

        A chunk that does not count is padding, which keeps the ranks in lockstep.
        """
        for index, rows in enumerate(self._chunks or self._sampler):
            yield rows, self._seed + 2 * index, True
        yield from [(rows, self._seed, False)] * (self._sampler.chunks - self._sampler.size)

    def highest_chunks(self, count: int) -> list[Tensor]:
        """The rows of the `count` chunks that had the highest losses in the last call."""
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
        """Halve the chunk size. The batch keeps its rows, so a line search on it can go on."""
        size = math.ceil(self._sampler.size / self._sampler.chunks)
        if size == 1 or self.ranks.is_distributed:  # The others may be waiting in `backward`.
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
        weight = self.ranks.average(weight, [])
        if not weight and self.size == self.total:
            raise ValueError("loss_fn returned the weight 0 for all the data. Has it any labels?")
        factor = 1 / weight if weight else 0.0
        for parameter in self.loss.parameters if backward else ():
            if parameter.grad is not None:
                parameter.grad.mul_(factor)
        return factor
