"""Tall frames whose rows are split over the ranks. All that they share is p × p."""

from typing import Any

from torch import Tensor

from ...arrays.ops import TorchOps
from ...closure.ranks import Ranks
from ...manifolds.grassmann import GrassmannKernel
from ...manifolds.kernel import Kernel
from ...manifolds.stiefel import StiefelKernel


class _FrameOps(TorchOps):
    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks

    def cross(self, a: Tensor, b: Tensor) -> Tensor:  # type: ignore[override]
        return self._ranks.add_up([TorchOps.cross(a, b)])[0]


class _SplitStiefelKernel(StiefelKernel):
    """It is never stacked or cut, so that all ranks reach its sums in the same order."""

    array_generic = False
    family = None
    slope = Kernel.slope  # This rank's term, with no sum.

    def for_shape(self, shape: tuple[int, ...]) -> Kernel:
        return self


class _SplitGrassmannKernel(_SplitStiefelKernel, GrassmannKernel):
    pass


_SPLIT = {StiefelKernel: _SplitStiefelKernel, GrassmannKernel: _SplitGrassmannKernel}


def split_by_rows(kernel: Kernel, ranks: Ranks) -> Kernel | None:
    """The kernel for this rank's rows, if the other one sums over rows through `cross` alone."""
    ops: Any = _FrameOps(ranks)
    return _SPLIT[type(kernel)](kernel.manifold, ops) if type(kernel) in _SPLIT else None  # type: ignore[index]
