"""Presents tangent vectors, which may span several buffers, as the real rows of one array."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..arrays.ops import Array, TorchOps, as_real, as_torch
from ..arrays.rows import join, split
from ..manifolds.kernel import Kernel
from .blocks import Part
from .buffers import Buffer, Vectors

# Maps a parameter and the index of one of its parts to that part's share of a preconditioner's
# factor. The first axis of the share counts the part's matrices.
FactorShares = dict[tuple[Tensor, int], Tensor]


class Split(NamedTuple):
    """The slice of a batch of matrices that this rank holds."""

    axis: int  # The axis that is split: 0 for the count, 1 for the height and 2 for the width.
    start: int
    size: int  # The length of that axis over all ranks.
    order: int  # A sort key that is the same on all ranks, unlike the batch's position in a row.


class Matrices(NamedTuple):
    """A span of a row, seen as a batch of matrices."""

    start: int
    shape: tuple[int, int, int]
    complex: bool
    frames: bool = False  # Whether the points are orthonormal frames.
    skew: bool = False  # Whether the coordinates are skew-Hermitian matrices.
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
        """The next entry of a layout, for `stacked` parts like `part` that each have this shape."""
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
    """The layout of one rank's columns. `whole` is the layout that a single process would have."""

    whole: list[Matrices]


def whole_layout(layout: list[Matrices]) -> list[Matrices]:
    return layout.whole if isinstance(layout, PartialLayout) else layout


def matrix_axes(dimensions: int, point_axes: int) -> tuple[range, range, range]:
    """The axes of a tensor that make up the count, the height and the width of its matrices.

    If the points are matrices, the leading axes count them. Any other tensor is one matrix whose
    height is the first axis, so that each filter of a convolution is a row.
    """
    axes, height = range(dimensions), dimensions - 2 if point_axes == 2 else 0
    return axes[:height], axes[height : height + 1], axes[height + 1 :]


def matrices_of(rows: Array, matrices: Matrices) -> Array:
    """View a span of the rows as matrices.

    The axes are the problems, the row, the matrix, the height and the width. Complex matrices have
    one more axis, for the real and the imaginary part.
    """
    shape = (*matrices.shape, 2) if matrices.complex else matrices.shape
    return rows[..., matrices.start : matrices.stop].reshape(*rows.shape[:-1], *shape)


class FlatView:
    """Joins the buffers' rows into rows that cover all parameters.

    With one buffer the rows are views. With several buffers they are copies in the widest dtype.
    """

    def __init__(self, buffers: list[Buffer], parameters: list[Tensor]) -> None:
        self._buffers, self.parameters = buffers, parameters
        # The blocks are listed in the order of their columns.
        self.blocks = [block for buffer in buffers for block in buffer.blocks]
        self._one_row, self._layout = [buffer.rows[0] for buffer in buffers], list[Matrices]()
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
        """For each entry of the layout, the kernel that now moves it."""
        return [block.kernel for block in self.blocks if block.parts[0].whole is not None]

    def without_padding(self, row: Array) -> Array:
        """The row with zeros in its padding, the columns that belong to no parameter's entry."""
        return row

    def give_factors(self, shares: FactorShares, side: int) -> FactorShares:
        """Convert this process's shares of the factors to the form that a checkpoint holds.

        `side` says whether the second axis of a share is the matrices' height (0) or width (1).
        """
        return shares

    def take_factor(self, part: Part, saved: Tensor, side: int) -> Tensor | None:
        """The reverse of `give_factors`, for one part. `None` if this process holds none of it."""
        return saved

    def _join(self, parts: list[Tensor]) -> Array:
        if len(parts) == 1:
            return self.ops.view(as_real(parts[0]))
        # Other devices may not support the widest dtype.
        widest = max((part.real for part in parts), key=Tensor.element_size)
        *leading, _ = parts[0].shape
        return join(parts, math.prod(leading), widest.device, widest.dtype).view(*leading, -1)

    def _split(self, rows: Array) -> list[tuple[Buffer, Tensor]]:
        """Pair each buffer with its columns of the rows, converted to the buffer's dtype."""
        spans = split(as_torch(rows).unsqueeze(-2), self._one_row, 1)
        return list(zip(self._buffers, spans, strict=True))

    def rows(self) -> Array:
        """The vectors g, s and y, as three rows."""
        if len(self._buffers) == 1:
            return self._buffers[0].vectors
        return self._join([buffer.rows for buffer in self._buffers])

    def entries(self) -> Array:
        """The entries of the accepted point."""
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
        """Turn each row v into the covector c for which c·w = ⟨v, w⟩ for all tangent vectors w."""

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
