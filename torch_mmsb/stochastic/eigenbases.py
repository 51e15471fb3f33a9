"""The bases in which Adam runs: the eigenvectors of running means of GGᴴ and GᴴG."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..arrays.decompositions import eigh

# An axis gets a basis only if its length is at most LONGEST_AXIS, and at most GREATEST_RATIO times
# that of the other axis. These limits bound the work of a step and the memory of the bases.
LONGEST_AXIS, GREATEST_RATIO = 512, 8
# The number of steps between two renewals of the bases. With 10, the mean loss of the tuning models
# of `benchmarks.loops` is only 2% lower, for four times the decompositions.
RENEWAL_PERIOD = 40
EARLY_RENEWALS = (1, 4, 13)
SIDES = ("left", "right")


def sides_of(shape: tuple[int, ...]) -> Iterator[tuple[str, int]]:
    """The sides that get a basis in matrices of this shape, each with its length."""
    rows, columns = shape[-2:]
    for side, length, other in zip(SIDES, (rows, columns), (columns, rows), strict=True):
        if other > 1 and 1 < length <= min(LONGEST_AXIS, GREATEST_RATIO * other):
            yield side, length


def is_renewal(step: int) -> bool:
    return step % RENEWAL_PERIOD == 0 or step in EARLY_RENEWALS


class Side(NamedTuple):
    """The running mean for one axis of a batch of matrices, and its eigenvectors as columns."""

    is_left: bool
    factor: Tensor
    basis: Tensor

    def into(self, matrices: Tensor) -> Tensor:
        return self._times(self.basis, matrices)

    def out_of(self, matrices: Tensor) -> Tensor:
        return self._times(self.basis.mH, matrices)

    def _times(self, basis: Tensor, matrices: Tensor) -> Tensor:
        return basis.mH @ matrices if self.is_left else matrices @ basis

    def learn(self, gradient: Tensor, rate: float | Tensor) -> None:
        product = gradient @ gradient.mH if self.is_left else gradient.mH @ gradient
        self.factor.add_(product.sub_(self.factor).mul_(rate))

    def renew(self, momentum: Tensor, variance: Tensor) -> None:
        """Find the eigenvectors anew, and express Adam's two means in them."""
        basis = _eigenvectors(self.factor)
        change = self.basis.mH @ basis
        momentum.copy_(self._times(change, momentum))
        variance.copy_(self._times(change.abs().square(), variance))
        self.basis.copy_(basis)


def _eigenvectors(factor: Tensor) -> Tensor:
    """The eigenvectors of a factor, with a small ramp added to its diagonal to break ties.

    Otherwise rounding would choose among the eigenvectors of equal eigenvalues.
    """
    limits = torch.finfo(factor.dtype)
    matrix = factor / factor.abs().amax((-2, -1), keepdim=True).clamp_min(limits.tiny)
    ramp = torch.linspace(1, 2, factor.shape[-1], dtype=factor.real.dtype, device=factor.device)
    matrix.diagonal(dim1=-2, dim2=-1).add_(ramp, alpha=limits.eps ** (2 / 3))
    _, axes = eigh(matrix)
    return axes
