"""Cuts large parameters and stacks small ones into blocks. One kernel call handles a block."""

from collections import defaultdict
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..arrays import ops
from ..arrays.ops import Array, as_torch
from ..arrays.sizes import sizes, slab_for
from ..manifolds.kernel import Flags, Kernel, Move
from ..manifolds.registry import Path, follow, kernels_of, manifold_of
from .transports import Transport


@dataclass(slots=True)
class Part:
    """A part of one parameter that lies on one manifold."""

    parameter: Tensor
    kernel: Kernel
    path: Path
    values: Tensor  # A view of the parameter, or of the copy that stands in for it.
    maximize: bool = False
    # The shape of the part before it was cut into slabs. It is `None` in all slabs but the first.
    whole: torch.Size | None = None
    number: int = 0  # The index of this part among the parts of its parameter.

    def gradient(self) -> Tensor:
        """The Euclidean gradient of the loss, negated if the loss is maximized."""
        gradient = self.parameter.grad
        if gradient is None:
            return torch.zeros_like(self.values)
        own = follow(self.path, gradient) if self.path else gradient
        if own.dtype is not self.values.dtype:  # The parameter may have set `grad_dtype`.
            own = own.to(self.values.dtype)
        return -own if self.maximize else own


class Block:
    """One part, or a stack of similar parts, with its share of the work arrays.

    The work arrays are in orthonormal coordinates, so that one dot product serves all blocks.
    """

    x: Array  # The accepted point.
    frame: Any  # What the kernel needs to convert vectors at x to and from coordinates.
    vectors: Array  # The coordinates of g, s and y.
    direction: Array  # The coordinates of the search direction, of unit length over all blocks.
    u: Array  # The search direction in the form that a `Move` takes.
    move: Move | None = None

    def __init__(self, parts: list[Part]) -> None:
        first = parts[0]
        self.parts = parts
        self.kernel = first.kernel
        self.curved = not first.kernel.ambient_metric
        self.stacked = len(parts) > 1
        self.shape = (len(parts), *first.values.shape) if self.stacked else first.values.shape
        self.entries = len(parts) * first.values.numel()
        if self.kernel.array_generic:
            self.kernel = self.kernel.using(ops.choose_ops(first.values, self.entries))
        self.ops, self._new_kernel = self.kernel.ops, copy(self.kernel)
        self.bind({})

    def renew(self) -> None:
        """Drop what the kernel has cached about its manifold, which the user may have changed."""
        self.kernel = object.__new__(type(self._new_kernel))
        vars(self.kernel).update(vars(self._new_kernel))

    def bind(self, copies: dict[Tensor, Tensor]) -> None:
        """Work on these copies in place of their parameters."""
        for part in self.parts:
            if part.parameter in copies:
                part.values = follow(part.path, copies[part.parameter])
        self._values = [part.values for part in self.parts]
        self._live = self.ops.view(self._values[0])
        if self.move is not None and not self.stacked:
            self.move.y = self._live

    def point(self) -> Array:
        """The parameters' present values."""
        return self.ops.view(torch.stack(self._values)) if self.stacked else self._live

    def gradient(self) -> Array:
        """The Euclidean gradient."""
        if self.stacked:
            return self.ops.view(torch.stack([part.gradient() for part in self.parts]))
        return self.ops.view(self.parts[0].gradient())

    def read_gradient(self, out: Array) -> None:
        """Write the coordinates of the Riemannian gradient at the present values into `out`."""
        self.kernel.whitened_gradient(self.point(), self.gradient(), out)

    def write(self, point: Array) -> None:
        if self.stacked:
            torch._foreach_copy_(self._values, as_torch(point).unbind())
        else:
            self.ops.copy(point, self._live)

    def project(self, vectors: Array) -> None:
        """Project coordinates onto the tangent space, in place."""
        self.kernel.whitened_tangent(self.x, self.frame, vectors)

    def confine(self, releases: bool) -> None:
        """Reduce the direction to its feasible part, along which the search may go."""
        u = self.kernel.to_move(self.frame, self.direction)
        self.kernel.confine(self.x, self.kernel.holding(self.vectors[0, ...], releases), u)
        if self.curved:
            self.ops.copy(self.kernel.from_move(self.frame, u), self.direction)

    def ambient_direction(self) -> Array:
        """The direction as a change of the parameters' entries."""
        return self.kernel.unwhiten(self.frame, self.direction)

    def retract(self, t: float) -> Flags:
        """Move the parameters to R(x, t·u). Returns false where the result is off the manifold."""
        if not self.stacked:
            self.move = Move(self.x, self.u, t, self._live)
            return self.kernel.retract(self.move)
        self.move = Move(self.x, self.u, t, self.scratch())
        reached = self.kernel.retract(self.move)
        self.write(self.move.y)
        del self.move.y  # If every stack kept its y, that would be one more copy of the model.
        return reached

    def slope(self) -> Array:
        return self.kernel.slope(self.trial(), self.gradient())

    def trial(self) -> Move:
        """The last move, complete with its end point."""
        assert self.move is not None
        return replace(self.move, y=self.point()) if self.stacked else self.move

    def accept(self, transport: Transport) -> None:
        kernel, vectors = self.kernel, self.vectors
        if self.curved:
            self.ops.copy(kernel.to_move(self.frame, vectors[0, ...]), vectors[0, ...])
        g, step, change = vectors[0, ...], vectors[1, ...], vectors[2, ...]
        transport.advance(kernel, self.trial(), self.gradient(), g, step, change)
        if self.curved:
            self.frame = kernel.frame(self.x)
            self.ops.copy(kernel.from_move(self.frame, vectors), vectors)

    def scratch(self) -> Array:
        return self.ops.view(self._values[0].new_empty(self.shape))

    def per_part(self, vectors: Tensor) -> list[tuple[Part, Tensor]]:
        """Split a stack of this block's vectors into the share of each part."""
        shares = vectors.unbind(1) if self.stacked else (vectors,)
        return list(zip(self.parts, shares, strict=True))


Cut = tuple[list[Block], dict[Tensor, Tensor]]


def make_blocks(parameters: list[Tensor], maximize: bool = False) -> Cut:
    """Return the blocks, and a copy of each parameter whose parts cannot be views of it."""
    copies = {}
    alike = defaultdict(list)
    for parameter in parameters:
        data = parameter.detach()
        parts = make_parts(parameter, data, maximize)
        if not data.is_contiguous() and not all(_is_view(p.values, data) for p in parts):
            copies[parameter] = data.contiguous()
            parts = make_parts(parameter, copies[parameter], maximize)
        for part in parts:
            values, family = part.values, part.kernel.family or part.kernel
            alike[family, values.shape, values.dtype, values.device].append(part)

    # A stack needs temporaries of its own size, which must stay a small share of the model.
    total = sum(parameter.numel() for parameter in parameters)
    cpu_limit = min(sizes().slab, max(sizes().numpy_entries, total // 8))
    device_limit = max(sizes().device_slab, total // 4)
    blocks = []
    for parts in alike.values():
        count = (cpu_limit if parts[0].values.is_cpu else device_limit) // parts[0].values.numel()
        if min(count, len(parts)) >= sizes().least_stack:
            blocks += [Block(parts[i : i + count]) for i in range(0, len(parts), count)]
        else:
            blocks += [Block([slab]) for part in parts for slab in _cut(part)]
    # Plain parameters move first, since one may be the curvature that another block's kernel reads.
    # A checkpoint of format 2 also stores its learned state in this order.
    blocks.sort(key=lambda block: (block.curved and not block.kernel.skew, block.kernel.ndim))
    return blocks, copies


def make_parts(parameter: Tensor, data: Tensor, maximize: bool) -> list[Part]:
    return [
        Part(
            parameter, kernel.for_shape(values.shape), path, values, maximize, values.shape, number
        )
        for number, (kernel, path) in enumerate(kernels_of(manifold_of(parameter)))
        if (values := follow(path, data)).numel()
    ]


def _is_view(part: Tensor, whole: Tensor) -> bool:
    return part.untyped_storage().data_ptr() == whole.untyped_storage().data_ptr()


def _cut(part: Part) -> list[Part]:
    """Cut a large part along a batch axis into slabs that stay in the cache between passes."""
    values, slab = part.values, slab_for(part.values)
    batch_shape = values.shape[: values.dim() - part.kernel.ndim]
    if not (values.numel() > slab and batch_shape and part.kernel.family):
        return [part]
    axis = next((i for i, size in enumerate(batch_shape) if size > 1), 0)
    size = batch_shape[axis]
    height = max(1, slab * size // values.numel())
    cuts = [
        partial(torch.narrow, dim=axis - values.dim(), start=i, length=min(height, size - i))
        for i in range(0, size, height)
    ]
    slabs = [replace(part, path=(*part.path, cut), values=cut(values), whole=None) for cut in cuts]
    slabs[0].whole = part.whole
    return slabs
