"""Tangent vectors over all buffers as the real rows of one array."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..arrays.ops import Array, TorchOps, as_complex, as_real, as_torch
from ..manifolds.kernel import Kernel
from .blocks import Part
from .buffers import Buffer, Vectors

# By parameter and the number of its part: a tensor whose first axis counts the part's matrices.
FactorShares = dict[tuple[Tensor, int], Tensor]


class Split(NamedTuple):
    """Which part of a batch of matrices this rank has."""

    axis: int  # Of their shape: the count, the height or the width.
    start: int
    size: int  # That of the axis over all ranks.
    order: int  # All ranks agree on it, but not on the places in a row.


class Matrices(NamedTuple):
    """A span of a row, seen as a batch of matrices."""

    start: int
    shape: tuple[int, int, int]
    complex: bool
    frames: bool = False  # They are orthonormal frames,
    skew: bool = False  # or their coordinates are skew-Hermitian.
    split: Split | None = None

    @property
    def whole_shape(self) -> tuple[int, int, int]:
        """The shape over all ranks."""
        shape = list(self.shape)
        if self.split:
            shape[self.split.axis] = self.split.size
        return shape[0], shape[1], shape[2]

    @property
    def stop(self) -> int:
        return self.start + math.prod(self.shape) * (1 + self.complex)

    @classmethod
    def after(
        cls, layout: "list[Matrices]", part: Part, shape: tuple[int, ...], stacked: int = 1
    ) -> "Matrices":
        """The next entry of a layout, for so many parts like this one, of this shape."""
        start = layout[-1].stop if layout else 0
        return cls.of(start, part.kernel, shape, part.values.is_complex(), stacked)

    @classmethod
    def of(
        cls, start: int, kernel: Kernel, shape: tuple[int, ...], is_complex: bool, stacked: int = 1
    ) -> "Matrices":
        groups = matrix_axes(len(shape), kernel.ndim)
        count, height, width = (math.prod(shape[axis] for axis in axes) for axes in groups)
        return cls(start, (stacked * count, height, width), is_complex, kernel.tall, kernel.skew)


class PartialLayout(list[Matrices]):
    """That of one rank's columns. `whole` is the layout that one process would have."""

    whole: list[Matrices]


def whole_layout(layout: list[Matrices]) -> list[Matrices]:
    return layout.whole if isinstance(layout, PartialLayout) else layout


def matrix_axes(dimensions: int, point_axes: int) -> tuple[range, range, range]:
    """The axes of a tensor that make up the count, the height and the width of its matrices.

    Points that are matrices make a batch. Any other tensor is one matrix, a filter a row.
    """
    axes, height = range(dimensions), dimensions - 2 if point_axes == 2 else 0
    return axes[:height], axes[height : height + 1], axes[height + 1 :]


def matrices_of(rows: Array, matrices: Matrices) -> Array:
    """A view with the axes: problems, row, matrix, height, width, and re/im if they are complex."""
    shape = (*matrices.shape, 2) if matrices.complex else matrices.shape
    return rows[..., matrices.start : matrices.stop].reshape(*rows.shape[:-1], *shape)


class FlatView:
    """With one buffer its rows are views. With several they are copies in the widest dtype."""

    def __init__(self, buffers: list[Buffer], parameters: list[Tensor]) -> None:
        self._buffers, self.parameters = buffers, parameters
        self.blocks = [block for buffer in buffers for block in buffer.blocks]  # In a row's order.
        self._widths = [buffer.vectors.shape[1] for buffer in buffers]
        self.size, self._layout = sum(self._widths), list[Matrices]()
        self.ops = buffers[0].ops if len(buffers) == 1 else TorchOps
        self.orthonormal = all(buffer.orthonormal for buffer in buffers)

    def layout(self) -> list[Matrices]:
        layout = self._layout
        for parts in () if layout else self.owners():
            layout.append(Matrices.after(layout, parts[0], parts[0].whole or (), len(parts)))
        return layout

    def owners(self) -> list[list[Part]]:
        """For each entry of the layout, the parts that share its matrices equally."""
        return [block.parts for block in self.blocks if block.parts[0].whole is not None]

    def kernels(self) -> list[Kernel]:
        """For each entry of the layout, the one that now moves it."""
        return [block.kernel for block in self.blocks if block.parts[0].whole is not None]

    def without_padding(self, row: Array) -> Array:
        """The row with zeros in any columns that stand for no entry of a parameter."""
        return row

    def give_factors(self, shares: FactorShares, side: int) -> FactorShares:
        """As a checkpoint holds them. Their second axis is the height (0) or the width (1)."""
        return shares

    def take_factor(self, part: Part, saved: Tensor, side: int) -> Tensor | None:
        """The reverse, for one part. `None` if nothing of it is this process's."""
        return saved

    def _join(self, parts: list[Tensor]) -> Array:
        parts = list(map(as_real, parts))
        if len(parts) == 1:
            return self.ops.view(parts[0])
        widest = max(parts, key=Tensor.element_size)  # Another device may lack its dtype.
        return torch.cat([part.to(widest.device, widest.dtype) for part in parts], -1)

    def _split(self, rows: Array) -> list[tuple[Buffer, Tensor]]:
        """Each buffer with its columns, in its own dtype."""
        spans = as_torch(rows).split_with_sizes(self._widths, -1)
        owned = []
        for buffer, span in zip(self._buffers, spans, strict=True):
            own = span.to(buffer.rows.device, buffer.rows.real.dtype)
            owned.append((buffer, as_complex(own) if buffer.rows.is_complex() else own))
        return owned

    def rows(self) -> Array:
        """g, s and y."""
        if len(self._buffers) == 1:
            return self._buffers[0].vectors
        return self._join([buffer.rows for buffer in self._buffers])

    def entries(self) -> Array:
        """Those of the accepted point."""
        return self._join(
            [
                torch.cat([as_torch(b.x).reshape(-1) for b in buffer.blocks])
                for buffer in self._buffers
            ]
        )

    def direction(self) -> Array:
        return self._join([as_torch(buffer.u) for buffer in self._buffers])

    def set_direction(self, u: Array) -> None:
        if len(self._buffers) == 1:
            self.ops.copy(u, self._buffers[0].u)
        else:
            for buffer, span in self._split(u):
                as_torch(buffer.u).copy_(as_real(span))

    def read_gradient(self) -> Array:
        """The Riemannian gradient at the parameters' present values."""
        parts = [torch.empty_like(buffer.rows[0]) for buffer in self._buffers]
        for buffer, part in zip(self._buffers, parts, strict=True):
            for block, span in buffer.spans(part):
                block.read_gradient(block.ops.view(span))
        return self._join(parts)

    def pack(self, vectors: Vectors, gather: Callable[..., None] = Buffer.gather) -> Array:
        count = len(vectors[self.parameters[0]])
        parts = [buffer.rows.new_empty(count, buffer.rows.shape[1]) for buffer in self._buffers]
        for buffer, part in zip(self._buffers, parts, strict=True):
            gather(buffer, vectors, part)
        return self._join(parts)

    def unpack(
        self, rows: Array, scatter: Callable[..., None] = Buffer.scatter
    ) -> dict[Tensor, Tensor]:
        vectors = {p: p.new_empty((len(rows), *p.shape)) for p in self.parameters}
        for buffer, span in self._split(rows):
            scatter(buffer, span, vectors)
        return vectors

    def _map(self, rows: Array, change: Callable[[Buffer, Tensor], None]) -> Array:
        spans = self._split(as_torch(rows).clone())
        for buffer, span in spans:
            change(buffer, span)
        return self._join([span for _, span in spans])

    def project(self, rows: Array) -> Array:
        """The rows' projections onto the tangent space."""

        def change(buffer: Buffer, part: Tensor) -> None:
            for block, span in buffer.spans(part):
                block.project(block.ops.view(span))

        return self._map(rows, change)

    def covectors(self, rows: Array, at_trial: bool = False) -> Array:
        """Rows whose dot products with tangent vectors are the inner products of these."""

        def change(buffer: Buffer, part: Tensor) -> None:
            for kernel, x, span in buffer.points(part, at_trial):
                kernel.flat(x, span)

        return rows if self.orthonormal else self._map(rows, change)

    def vectors(self, rows: Array) -> Array:
        """The reverse of `covectors`."""

        def change(buffer: Buffer, part: Tensor) -> None:
            for kernel, x, span in buffer.points(part, False):
                kernel.sharp(x, span)

        return rows if self.orthonormal else self._map(rows, change)
