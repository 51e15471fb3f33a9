"""Flat work arrays, which let one operation cover all blocks of a dtype and device."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..arrays.ops import Array, as_real, as_torch, choose_ops, read
from ..manifolds.kernel import Kernel
from ..manifolds.registry import follow
from .blocks import Block

# Maps each parameter to its share of some tangent vectors, which are stacked on the first axis.
Vectors = Mapping[Tensor, Tensor]


class Buffer:
    """The rows g, s, y and u. Each block owns a span of their columns.

    The pair is loaded before the other arrays are allocated, and saved after they are freed. So its
    stored copy never adds to the peak memory.
    """

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = blocks
        self._sizes = [block.entries for block in blocks]
        like = blocks[0].parts[0].values
        self.rows = like.new_empty(3, sum(self._sizes))
        self.ops = choose_ops(like, sum(self._sizes))
        self.vectors = self.ops.view(as_real(self.rows))
        self.u: Array  # It exists only while the buffer is open.
        self._is_open = False
        self.orthonormal = all(block.kernel.orthonormal for block in blocks)
        self._pair_spans = self.spans(self.rows[1:2]), self.spans(self.rows[2:])

    def read_point(self) -> None:
        """Take the parameters' present values as x, and compute the blocks' frames there."""
        for block in self.blocks:
            if self._is_open:
                block.ops.copy(block.point(), block.x)
            point = block.x if self._is_open else block.point()
            block.frame = block.kernel.frame(point) if block.curved else None

    def spans(self, rows: Tensor) -> list[tuple[Block, Tensor]]:
        spans = rows.split_with_sizes(self._sizes, -1)
        return [
            (block, span.view((*rows.shape[:-1], *block.shape)))
            for block, span in zip(self.blocks, spans, strict=True)
        ]

    def load_pair(self, steps: Vectors, changes: Vectors) -> None:
        for vectors, spans in zip((steps, changes), self._pair_spans, strict=True):
            self._gather(vectors, spans)

    def save_pair(self, steps: Vectors, changes: Vectors) -> None:
        for spans, vectors in zip(self._pair_spans, (steps, changes), strict=True):
            self._scatter(spans, vectors)

    def gather(self, vectors: Vectors, out: Tensor) -> None:
        """Write the coordinates of the vectors into rows."""
        self._gather(vectors, self.spans(out))

    def _gather(self, vectors: Vectors, spans: list[tuple[Block, Tensor]]) -> None:
        torch._foreach_copy_(*_match(spans, vectors))
        for block, span in spans:
            if block.curved:
                span.copy_(block.kernel.whiten(block.frame, span))

    def scatter(self, rows: Tensor, out: Vectors) -> None:
        """The reverse of `gather`."""
        self._scatter(self.spans(rows), out)

    def _scatter(self, spans: list[tuple[Block, Tensor]], out: Vectors) -> None:
        spans = [(block, block.kernel.unwhiten(block.frame, span)) for block, span in spans]
        own, stored = _match(spans, out)
        torch._foreach_copy_(stored, own)

    def gather_coordinates(self, coordinates: Vectors, out: Tensor) -> None:
        """Like `gather`, for vectors that are already in coordinates."""
        torch._foreach_copy_(*_match(self.spans(out), coordinates))

    def scatter_coordinates(self, rows: Tensor, out: Vectors) -> None:
        """The reverse of `gather_coordinates`."""
        own, stored = _match(self.spans(rows), out)
        torch._foreach_copy_(stored, own)

    def open(self) -> None:
        if self._is_open:
            return
        u = torch.empty_like(self.rows[0])
        self.u = self.ops.view(as_real(u))
        for block, vectors in self.spans(self.rows):
            block.vectors = block.ops.view(vectors)
        for block, direction in self.spans(u):
            block.u = block.direction = block.ops.view(direction)
            block.x = block.scratch()
            if block.curved:
                block.ops.copy(block.point(), block.x)
                block.frame = block.kernel.frame(block.x)
        self._is_open = True

    def close(self) -> None:
        """Free the work arrays."""
        self._is_open = False
        vars(self).pop("u", None)
        for block in self.blocks:
            block.move = None
            for name in ("x", "u", "direction"):
                vars(block).pop(name, None)

    def gram(self, vectors: Array, widen: bool) -> Array:
        """The inner products among real rows. `widen` gives them the range of float64."""
        if self.orthonormal and not widen:
            return self.ops.gram(vectors)
        rows = as_torch(vectors)
        size = rows.abs().amax(1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
        rows = (rows / size).view(self.rows.dtype)
        unit = torch.stack([_gram(block, span).cpu() for block, span in self.spans(rows)]).sum(0)
        size = size.cpu().double()
        return unit.double() * size * size.T

    def slope_and_square(self) -> tuple[float, float]:
        """⟨g, u⟩ and ⟨u, u⟩."""
        if not self.orthonormal:
            (_, slope), (_, square) = self.gram(self.ops.xp.stack([self.vectors[0], self.u]), False)
            return float(slope), float(square)
        slope, square = read([self.vectors[0] @ self.u, self.u @ self.u])
        return float(slope), float(square)

    def points(self, rows: Tensor, at_trial: bool) -> list[tuple[Kernel, Array, Tensor]]:
        """Each block's kernel and point, with its span of the rows."""
        live = at_trial or not self._is_open
        return [(b.kernel, b.point() if live else b.x, span) for b, span in self.spans(rows)]


def _gram(block: Block, vectors: Tensor) -> Tensor:
    if not block.kernel.orthonormal:
        return block.kernel.gram(block.x, vectors)
    rows = vectors.reshape(len(vectors), -1)
    return (rows @ rows.mH).real


def _match(
    spans: list[tuple[Block, Tensor]], vectors: Vectors
) -> tuple[list[Tensor], list[Tensor]]:
    """Return views of the spans, and the views of `vectors` that hold the same entries."""
    shares = [share for block, span in spans for share in block.per_part(span)]
    return [own for _, own in shares], [follow(p.path, vectors[p.parameter]) for p, _ in shares]
