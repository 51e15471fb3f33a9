"""Flat work arrays, which let one operation cover all blocks of a dtype and device."""

from operator import add

import torch
from torch import Tensor

from ..arrays.ops import Array, as_real, choose_ops
from ..manifolds.registry import follow
from .blocks import Block

# Inner products among g, s₁, y₁, s₂, y₂, …
Gram = list[list[float]]

# For each parameter, its parts of the steps and of the gradient changes, one pair a row.
Pairs = dict[Tensor, tuple[Tensor, Tensor]]


class Buffer:
    """Rows g, s₁, y₁, s₂, … and u, of which each block holds a span.

    The pairs are loaded before the other arrays are made and saved after they are freed, so that
    the stored copy of the pairs never adds to the peak of memory.
    """

    def __init__(self, blocks: list[Block], capacity: int) -> None:
        self._blocks = blocks
        self._sizes = [block.entries for block in blocks]
        like = blocks[0].parts[0].values
        self._rows = like.new_empty(1 + 2 * capacity, sum(self._sizes))
        self._ops = choose_ops(like, sum(self._sizes))
        self.vectors = self._ops.view(as_real(self._rows))
        # The blocks whose metric is the dot product come first.
        ambient = sum(block.entries for block in blocks if block.kernel.ambient_metric)
        self._ambient = self._ops.view(as_real(self._rows[:, :ambient]))
        self._curved = [block for block in blocks if not block.kernel.ambient_metric]
        self._u: Array = None

    def _spans(self, rows: Tensor) -> list[tuple[Block, Tensor]]:
        spans = rows.split_with_sizes(self._sizes, -1)
        return [
            (block, span.view((*rows.shape[:-1], *block.shape)))
            for block, span in zip(self._blocks, spans, strict=True)
        ]

    def _match(self, pairs: Pairs) -> tuple[list[Tensor], list[Tensor]]:
        """Views of the rows, and the views of `pairs` that hold the same numbers."""
        own, stored = [], []
        for block, vectors in self._spans(self._rows):
            for side in (0, 1):
                for part, share in block.per_part(vectors[1 + side :: 2]):
                    own.append(share)
                    stored.append(follow(part.path, pairs[part.parameter][side]))
        return own, stored

    def load(self, pairs: Pairs) -> None:
        torch._foreach_copy_(*self._match(pairs))

    def save(self, pairs: Pairs) -> None:
        own, stored = self._match(pairs)
        torch._foreach_copy_(stored, own)

    def open(self) -> None:
        u = torch.empty_like(self._rows[0])
        self._u = self._ops.view(as_real(u))
        for block, vectors in self._spans(self._rows):
            block.vectors = block.ops.view(vectors)
        for block, direction in self._spans(u):
            block.u = block.ops.view(direction)
            block.x = block.scratch()

    def close(self) -> None:
        self._u = None
        for block in self._blocks:
            block.x = block.u = block.move = None  # type: ignore[assignment]

    def combine(self, coefficients: list[float]) -> None:
        """Set u to a combination of the first rows."""
        self._ops.combine(coefficients, self.vectors[: len(coefficients)], self._u)

    def gram(self, count: int, widen: bool) -> Gram:
        """Inner products among the first rows; with `widen`, in float64 for its range."""
        if widen:
            rows = torch.as_tensor(self._ambient[:count]).cpu().double()
            gram = rows @ rows.T
            for block in self._curved:
                x, vectors = block.x, block.vectors[:count]
                size = vectors.abs().reshape(count, -1).amax(1).clamp_min(torch.finfo(x.dtype).tiny)
                unit = block.kernel.gram(x, vectors / size.view(-1, *[1] * x.dim())).cpu()
                gram += unit * size.cpu().double().outer(size.cpu().double())
            return gram.tolist()
        gram = self._ops.gram(self._ambient[:count])
        for block in self._curved:
            gram = torch.as_tensor(gram) + block.kernel.gram(block.x, block.vectors[:count])
        return gram.tolist()


def add_grams(grams: list[Gram], count: int) -> Gram:
    """The sum of any number of matrices with `count` rows."""
    if not grams:
        return [[0.0] * count for _ in range(count)]
    result = grams[0]
    for gram in grams[1:]:
        result = [list(map(add, *rows)) for rows in zip(result, gram, strict=True)]
    return result
