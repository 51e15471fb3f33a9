"""Decides which rank works on which entries of each parameter."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...arrays.ops import TorchOps
from ...distributed.ranks import Ranks
from ...distributed.shards import Shard, local, shard_of
from ...manifolds.euclidean import EuclideanKernel
from ...manifolds.grassmann import GrassmannKernel
from ...manifolds.kernel import Kernel
from ...manifolds.registry import Parts, Path, follow, kernels_of, manifold_of
from ...manifolds.stiefel import StiefelKernel
from ..flat import matrix_axes


@dataclass
class Piece:
    """A parameter as this rank works on it.

    Either each rank works on its own shard, or the `workers` each work on a whole copy.

    Attributes:
        values: The plain tensor that stands in for the parameter, or `None` on an idle rank.
        parts: The kernels for a shard, or `None` for a whole copy.
    """

    parameter: Tensor
    shard: Shard | None
    parts: Parts | None
    workers: range = range(0)
    values: Tensor | None = None

    @property
    def is_copied(self) -> bool:
        return self.parts is None

    @property
    def is_padding(self) -> bool:
        """Whether `values` are zeros in place of an empty shard."""
        return not self.is_copied and self.shard is not None and not self.shard.length


def share_out(parameters: list[Tensor], ranks: Ranks, replicate: bool) -> list[Piece]:
    """Assign the parameters to the ranks, so that each entry has one worker.

    With `replicate`, all ranks work on all entries instead.
    """
    pieces = [
        Piece(p, shard_of(p), None if replicate else parts_of_shard(p, manifold_of(p), ranks))
        for p in parameters
    ]
    loads = [0] * ranks.size
    for piece in sorted(pieces, key=lambda piece: -piece.parameter.numel()):
        if piece.is_copied:
            idlest = loads.index(min(loads))
            piece.workers = range(ranks.size) if replicate else range(idlest, idlest + 1)
            loads[idlest] += piece.parameter.numel()
        piece.values = _stand_in(piece, ranks.rank)
    return pieces


def _stand_in(piece: Piece, rank: int) -> Tensor | None:
    values: Any = local(piece.parameter)
    if piece.is_copied:
        if rank not in piece.workers:
            return None
        values, manifold = values.new_empty(piece.parameter.shape), manifold_of(piece.parameter)
    elif piece.is_padding:
        # The rank must still take part in sums over the other axes.
        values = values.new_zeros([size or 1 for size in values.shape])
        manifold = Parts((EuclideanKernel(None), path) for _, path in piece.parts or ())
    else:
        manifold = piece.parts
    values.manifold = manifold
    return values


def parts_of_shard(parameter: Tensor, manifold: Any, ranks: Ranks) -> Parts | None:
    """The kernels that can move this rank's shard. All ranks get `None` if it must be gathered."""
    shard, parts = shard_of(parameter), Parts()
    if shard is None:
        return None
    for kernel, path in kernels_of(manifold):
        shape, axis = split_axis(parameter, shard, path)
        if axis is None or not _is_one_range(kernel, len(shape), axis):
            return None
        own: Kernel | None = None
        if axis < len(shape) - kernel.ndim:
            # The stride exceeds 1 if the path has merged other axes into this one.
            stride = shape[axis] // parameter.shape[shard.axis]
            own = kernel.restricted(axis - len(shape), stride * shard.start, stride * shard.length)
        elif axis == len(shape) - 2 and shape[-2] > shape[-1] and _fills(shape[-2], ranks):
            own = split_by_rows(kernel, ranks)
        if own is None:
            return None
        parts.append((own, path))
    return parts


def split_axis(parameter: Tensor, shard: Shard, path: Path) -> tuple[torch.Size, int | None]:
    """The shape of a whole part, and the axis that the shards cut into ranges, or `None`."""
    longer = [size + (axis == shard.axis) for axis, size in enumerate(parameter.shape)]
    shape, other = (
        follow(path, torch.empty(size, device="meta")).shape for size in (parameter.shape, longer)
    )
    changed = [axis for axis in range(len(shape)) if shape[axis] != other[axis]]
    interleaved = path and shard.axis > 1  # The axes of a filter are joined from the second on.
    return shape, changed[0] if changed and not interleaved else None


def _is_one_range(kernel: Kernel, dimensions: int, axis: int) -> bool:
    """Whether a range of this axis is also a contiguous range in the preconditioner's matrices."""
    return any(axes and axes[0] == axis for axes in matrix_axes(dimensions, kernel.ndim))


def _fills(size: int, ranks: Ranks) -> bool:
    """Whether an axis of this size leaves no rank's shard empty."""
    return math.ceil(size / ranks.size) * (ranks.size - 1) < size


class _FrameOps(TorchOps):
    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks

    def cross(self, a: Tensor, b: Tensor) -> Tensor:  # type: ignore[override]
        return self._ranks.add_up([TorchOps.cross(a, b)])[0]


class _SplitStiefelKernel(StiefelKernel):
    """A kernel that is never stacked or cut, so that all ranks reach its sums in the same order."""

    array_generic = False
    family = None
    slope = Kernel.slope  # It gives this rank's term, and does not sum over the ranks.

    def for_shape(self, shape: tuple[int, ...]) -> Kernel:
        return self


class _SplitGrassmannKernel(_SplitStiefelKernel, GrassmannKernel):
    pass


_SPLIT = {StiefelKernel: _SplitStiefelKernel, GrassmannKernel: _SplitGrassmannKernel}


def split_by_rows(kernel: Kernel, ranks: Ranks) -> Kernel | None:
    """A version of the kernel for this rank's rows, or `None` if there is none.

    Only a kernel whose sums over rows all go through `cross` has one.
    """
    ops: Any = _FrameOps(ranks)
    return _SPLIT[type(kernel)](kernel.manifold, ops) if type(kernel) in _SPLIT else None  # type: ignore[index]
