"""Cuts large parameters and stacks small ones into blocks, each a single call of a kernel."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..arrays import ops
from ..arrays.ops import Array
from ..manifolds.kernel import Kernel, Move
from ..manifolds.registry import Path, follow, kernels_of, manifold_of

MIN_STACK = 3  # Fewer tensors are faster one by one than gathered and scattered.


@dataclass(slots=True)
class Part:
    """A part of one parameter that lies on one manifold."""

    parameter: Tensor
    kernel: Kernel
    path: Path
    values: Tensor  # A view: writing to it moves the parameter.

    def gradient(self) -> Tensor:
        gradient = self.parameter.grad
        if gradient is None:
            return torch.zeros_like(self.values)
        own = follow(self.path, gradient) if self.path else gradient
        return own if own.dtype is self.values.dtype else own.to(self.values.dtype)  # grad_dtype


class Block:
    """One part, or a stack of like parts, with its share of the work ops."""

    x: Array  # The accepted point.
    u: Array  # The search direction, of unit length over all blocks.
    vectors: Array  # g, then s and y of each pair.
    move: Move

    def __init__(self, parts: list[Part]) -> None:
        first = parts[0]
        self.parts = parts
        self.kernel = first.kernel
        self.stacked = len(parts) > 1
        self.shape = (len(parts), *first.values.shape) if self.stacked else first.values.shape
        self.entries = len(parts) * first.values.numel()
        if self.kernel.array_generic:
            chosen = ops.choose_ops(first.values, self.entries)
            self.kernel = type(self.kernel)(self.kernel.manifold, chosen)
        self.ops = self.kernel.ops
        self._values = [part.values for part in parts]
        self._live = self.ops.view(first.values)

    def point(self) -> Array:
        """The parameters' present values."""
        return self.ops.view(torch.stack(self._values)) if self.stacked else self._live

    def gradient(self) -> Array:
        """The Euclidean gradient."""
        if self.stacked:
            return self.ops.view(torch.stack([part.gradient() for part in self.parts]))
        return self.ops.view(self.parts[0].gradient())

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
        if start < stop and (stop - start) * self.entries <= ops.SLAB:
            return [self.vectors[start:stop]]
        return [self.vectors[i, ...] for i in range(start, stop)]

    def per_part(self, vectors: Tensor) -> list[tuple[Part, Tensor]]:
        """Deal out a stack of this block's vectors."""
        shares = vectors.unbind(1) if self.stacked else (vectors,)
        return list(zip(self.parts, shares, strict=True))


def make_blocks(parameters: list[Tensor]) -> tuple[list[Block], list[tuple[Tensor, Tensor]]]:
    """The blocks, and (parameter, copy) for each parameter whose strides allow no view."""
    copies = []
    alike = defaultdict(list)
    for parameter in parameters:
        data = parameter.detach()
        parts = _parts(parameter, data)
        if not data.is_contiguous() and not all(_is_view(p.values, data) for p in parts):
            copies.append((data, data.contiguous()))
            parts = _parts(parameter, copies[-1][1])
        for part in parts:
            values, family = part.values, part.kernel.family or part.kernel
            alike[family, values.shape, values.dtype, values.device].append(part)

    # A stack needs temporaries of its own size, which must stay a small share of the model.
    total = sum(parameter.numel() for parameter in parameters)
    stack_limit = min(ops.SLAB, max(ops.NUMPY_LIMIT, total // 8))
    blocks = []
    for parts in alike.values():
        count = stack_limit // parts[0].values.numel()
        if min(count, len(parts)) >= MIN_STACK:
            blocks += [Block(parts[i : i + count]) for i in range(0, len(parts), count)]
        else:
            blocks += [Block([slab]) for part in parts for slab in _cut(part)]
    # Plain parameters move first: one may be the curvature that another block's kernel reads.
    blocks.sort(key=lambda block: (not block.kernel.ambient_metric, block.kernel.ndim))
    return blocks, copies


def _parts(parameter: Tensor, data: Tensor) -> list[Part]:
    return [
        Part(parameter, kernel, path, values)
        for kernel, path in kernels_of(manifold_of(parameter))
        if (values := follow(path, data)).numel()
    ]


def _is_view(part: Tensor, whole: Tensor) -> bool:
    return part.untyped_storage().data_ptr() == whole.untyped_storage().data_ptr()


def _cut(part: Part) -> list[Part]:
    """Slabs along the first batch axis, so that all passes over one find it in the cache."""
    values = part.values
    batch_shape = values.shape[: values.dim() - part.kernel.ndim]
    if not (values.numel() > ops.SLAB and batch_shape and part.kernel.family):
        return [part]
    axis = next((i for i, size in enumerate(batch_shape) if size > 1), 0)
    size = batch_shape[axis]
    height = max(1, ops.SLAB * size // values.numel())
    cuts = [
        partial(torch.narrow, dim=axis - values.dim(), start=i, length=min(height, size - i))
        for i in range(0, size, height)
    ]
    return [Part(part.parameter, part.kernel, (*part.path, cut), cut(values)) for cut in cuts]
