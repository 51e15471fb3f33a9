"""Tall frames whose rows are split over the ranks, which exchange only p × p matrices."""

from typing import Any

from torch import Tensor

from ...arrays.ops import TorchOps
from ...distributed.ranks import Ranks
from ...manifolds.grassmann import GrassmannKernel
from ...manifolds.kernel import Kernel
from ...manifolds.stiefel import StiefelKernel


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
