"""Which entries of a parameter a step works on: all of them, some rows, or those of all ranks."""

from typing import Any

import torch
from torch import Tensor

from ..distributed.shards import Shard, is_dtensor, local, shard_of, stack_like, whole
from ..manifolds.registry import follow, kernels_of, manifold_of


class Layout:
    """Works on all entries, in place. Tensors have a parameter's shape, or are stacks of such."""

    def read(self, own: Tensor) -> Tensor:
        """The contiguous values to work on, from the entries that this process holds."""
        return own.contiguous()

    def write(self, own: Tensor, values: Tensor) -> None:
        if values is not own:
            own.copy_(self._own_part(values))

    def write_each(self, tensors: list[Tensor], values: Tensor) -> None:
        """Write a stack into the tensors that it was made of."""
        if len(tensors) == 1:
            self.write(tensors[0], values)
        else:
            torch._foreach_copy_(tensors, self._own_part(values).unbind())

    def _own_part(self, values: Tensor) -> Tensor:
        return values


class TouchedRows(Layout):
    """Works on the rows that a sparse gradient touches. Other rows and their state stay fixed."""

    def __init__(self, gradient: Tensor) -> None:
        gradient = gradient.to_sparse_coo().coalesce()
        indices, self.gradient = gradient.indices(), gradient.values()
        self._rows = indices[0]
        if len(indices) > 1:  # The gradient lists single entries, not whole rows.
            self._rows, places = indices[0].unique(return_inverse=True)
            rows = self.gradient.new_zeros(len(self._rows), *gradient.shape[1:])
            self.gradient = rows.index_put_((places, *indices[1:]), self.gradient)

    def read(self, own: Tensor) -> Tensor:
        return own.index_select(0, self._rows)

    def write(self, own: Tensor, values: Tensor) -> None:
        own.index_copy_(0, self._rows, values.to(own.dtype))


class Gathered(Layout):
    """Every rank gathers the shards, takes the step of a single process, and keeps its shard."""

    def __init__(self, parameter: Tensor, shard: Shard) -> None:
        self._parameter, self._shard = parameter, shard

    def read(self, own: Tensor) -> Tensor:
        return whole(stack_like(self._parameter, own.contiguous())).contiguous()

    def _own_part(self, values: Tensor) -> Tensor:
        return self._shard.of(values, values.dim() - self._parameter.dim())


def layout_of(parameter: Tensor) -> Layout:
    return Gathered(parameter, shard) if (shard := shard_of(parameter)) else Layout()


def has_free_rows(parameter: Tensor) -> bool:
    """Whether the parameter's manifold lets any subset of its rows move without the others."""
    if is_dtensor(parameter) or not parameter.dim():
        return False
    count, *row = parameter.shape
    all_rows, more = (torch.empty(n, *row, device="meta") for n in (count, count + 1))
    for kernel, path in kernels_of(manifold_of(parameter)):
        own = follow(path, all_rows)
        try:
            keeps_rows = follow(path, more).shape == (count + 1, *own.shape[1:])
        except RuntimeError:
            return False
        if not (keeps_rows and own.dim() > kernel.ndim):
            return False
        if kernel.restricted(-own.dim(), 0, 1) is not kernel:
            return False
    return True


def own_gradient(parameter: Any) -> Tensor:
    """This process's entries of the gradient. A sparse one stays sparse."""
    gradient = parameter.grad
    if not is_dtensor(gradient):
        return gradient
    if gradient.placements != parameter.placements:
        gradient = gradient.redistribute(placements=parameter.placements)
    return local(gradient)
