"""Cuts large parameters and stacks small ones into blocks, each a single call of a kernel."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from . import arrays
from .arrays import Array
from .fused_sphere import fuse
from .kernel import Kernel, Move
from .registry import Path, follow, manifold_of, parts

MIN_STACK = 3  # Fewer tensors are faster one by one than gathered and scattered.


@dataclass(slots=True)
class Piece:
    """A part of one parameter that lies on one manifold."""

    parameter: Tensor
    kernel: Kernel
    path: Path
    values: Tensor  # A view: writing to it moves the parameter.

    def gradient(self) -> Tensor:
        gradient = self.parameter.grad
        if gradient is None:
            return torch.zeros_like(self.values)
        part = follow(self.path, gradient) if self.path else gradient
        return part if part.dtype is self.values.dtype else part.to(self.values.dtype)  # grad_dtype


class Block:
    """One piece, or a stack of like pieces, with its share of the work arrays."""

    x: Array  # The accepted point.
    u: Array  # The search direction, of unit length over all blocks.
    vectors: Array  # g, then s and y of each pair.
    move: Move

    def __init__(self, pieces: list[Piece]) -> None:
        first = pieces[0]
        self.pieces = pieces
        self.kernel = first.kernel
        self.stacked = len(pieces) > 1
        self.shape = (len(pieces), *first.values.shape) if self.stacked else first.values.shape
        self.entries = len(pieces) * first.values.numel()
        if self.kernel.runs_on_numpy:
            ops = arrays.choose_ops(first.values, self.entries)
            self.kernel = type(self.kernel)(self.kernel.manifold, ops)
        self.ops = self.kernel.ops
        self._values = [piece.values for piece in pieces]
        self._live = self.ops.view(first.values)

    def point(self) -> Array:
        """The parameters' present values."""
        return self.ops.view(torch.stack(self._values)) if self.stacked else self._live

    def gradient(self) -> Array:
        """The Euclidean gradient."""
        if self.stacked:
            return self.ops.view(torch.stack([piece.gradient() for piece in self.pieces]))
        return self.ops.view(self.pieces[0].gradient())

    def write(self, point: Array) -> None:
        if self.stacked:
            torch._foreach_copy_(self._values, torch.as_tensor(point).unbind())
        else:
            self.ops.copy(point, self._live)

    def retract(self, t: float) -> bool:
        """Move the parameters to R(x, t·u)."""
        if not self.stacked:
            self.move = Move(self.x, self.u, t, self._live)
            return self.kernel.retract(self.move)
        self.move = Move(self.x, self.u, t, self.scratch())
        reached = self.kernel.retract(self.move)
        self.write(self.move.y)
        self.move.y = None  # Kept for all stacks at once, it would be one more copy of the model.
        return reached

    def slope(self) -> Array:
        return self.kernel.slope(self.trial(), self.gradient())

    def trial(self) -> Move:
        """The last move, complete with its end point."""
        return replace(self.move, y=self.point()) if self.stacked else self.move

    def scratch(self) -> Array:
        return self.ops.view(self._values[0].new_empty(self.shape))

    def batches(self, start: int, stop: int) -> list[Array]:
        """These of the vectors: all at once if they are small, else one at a time."""
        if start < stop and (stop - start) * self.entries <= arrays.SLAB:
            return [self.vectors[start:stop]]
        return [self.vectors[i, ...] for i in range(start, stop)]

    def per_piece(self, vectors: Tensor) -> list[tuple[Piece, Tensor]]:
        """Deal out a stack of this block's vectors."""
        shares = vectors.unbind(1) if self.stacked else (vectors,)
        return list(zip(self.pieces, shares, strict=True))


def make_blocks(parameters: list[Tensor]) -> tuple[list[Block], list[tuple[Tensor, Tensor]]]:
    """The blocks, and (parameter, copy) for each parameter whose strides allow no view."""
    copies = []
    alike = defaultdict(list)
    for parameter in parameters:
        data = parameter.detach()
        pieces = _pieces(parameter, data)
        if not data.is_contiguous() and not all(_is_view(p.values, data) for p in pieces):
            copies.append((data, data.contiguous()))
            pieces = _pieces(parameter, copies[-1][1])
        for piece in pieces:
            values, family = piece.values, piece.kernel.family or piece.kernel
            alike[family, values.shape, values.dtype, values.device].append(piece)

    # A stack needs temporaries of its own size, which must stay a small share of the model.
    total = sum(parameter.numel() for parameter in parameters)
    stack_limit = min(arrays.SLAB, max(arrays.NUMPY_LIMIT, total // 8))
    blocks = []
    for pieces in alike.values():
        count = stack_limit // pieces[0].values.numel()
        if min(count, len(pieces)) >= MIN_STACK:
            blocks += [Block(pieces[i : i + count]) for i in range(0, len(pieces), count)]
        else:
            blocks += [Block([slab]) for piece in pieces for slab in _cut(piece)]
    # Plain parameters move first: one may be the curvature that another block's kernel reads.
    blocks.sort(key=lambda block: (not block.kernel.ambient_metric, block.kernel.ndim))
    return blocks, copies


def _pieces(parameter: Tensor, data: Tensor) -> list[Piece]:
    return [
        Piece(parameter, fuse(kernel, values), path, values)
        for kernel, path in parts(manifold_of(parameter))
        if (values := follow(path, data)).numel()
    ]


def _is_view(part: Tensor, whole: Tensor) -> bool:
    return part.untyped_storage().data_ptr() == whole.untyped_storage().data_ptr()


def _cut(piece: Piece) -> list[Piece]:
    """Slabs along the first batch axis, so that all passes over one find it in the cache."""
    values = piece.values
    batch_shape = values.shape[: values.dim() - piece.kernel.ndim]
    if not (values.numel() > arrays.SLAB and batch_shape and piece.kernel.family):
        return [piece]
    axis = next((i for i, size in enumerate(batch_shape) if size > 1), 0)
    size = batch_shape[axis]
    height = max(1, arrays.SLAB * size // values.numel())
    cuts = [
        partial(torch.narrow, dim=axis - values.dim(), start=i, length=min(height, size - i))
        for i in range(0, size, height)
    ]
    return [Piece(piece.parameter, piece.kernel, (*piece.path, cut), cut(values)) for cut in cuts]
