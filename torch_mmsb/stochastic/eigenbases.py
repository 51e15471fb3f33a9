"""The bases in which Adam runs: the eigenvectors of running means of GGᴴ and GᴴG."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..arrays.decompositions import eigh

# An axis gets a basis only if the matrix is narrow, with a side of at most NARROW. With bases for
# all axes up to 512, the wide tuning jobs of `benchmarks.equal_time` take up to twice as long, and
# gain less than from `leading`.
NARROW = 64
# The axis may be at most LONGEST_AXIS long, and GREATEST_RATIO times the other. Without bases for
# their axes of 108 and 144, two models of `benchmarks.large_data` end 6% and 21% higher.
LONGEST_AXIS, GREATEST_RATIO = 256, 8
# The number of steps between two renewals of the bases. With 10, the mean loss of the tuning models
# of `benchmarks.loops` is only 2% lower, for four times the decompositions.
RENEWAL_PERIOD = 40
EARLY_RENEWALS = (1, 4, 13)
SIDES = ("left", "right")


def sides_of(shape: tuple[int, ...]) -> Iterator[tuple[str, int]]:
    """The sides that get a basis in matrices of this shape, each with its length."""
    rows, columns = shape[-2:]
    for side, length, other in zip(SIDES, (rows, columns), (columns, rows), strict=True):
        if 1 < min(length, other) <= NARROW and length <= min(LONGEST_AXIS, GREATEST_RATIO * other):
            yield side, length


def is_renewal(step: int) -> bool:
    return step % RENEWAL_PERIOD == 0 or step in EARLY_RENEWALS


class Side(NamedTuple):
    """The running mean for one axis of a batch of matrices, and its eigenvectors as columns."""

    is_left: bool
    factor: Tensor
    basis: Tensor

    def into(self, matrices: Tensor) -> Tensor:
        return self.basis.mH @ matrices if self.is_left else matrices @ self.basis

    def out_of(self, matrices: Tensor, out: Tensor | None = None) -> Tensor:
        factors = (self.basis, matrices) if self.is_left else (matrices, self.basis.mH)
        return torch.matmul(*factors, out=out)

    def learn(self, gradient: Tensor, rate: float | Tensor, forgets: bool) -> None:
        """Add one block of a gradient. The old mean decays once, with the block that `forgets`."""
        product = gradient @ gradient.mH if self.is_left else gradient.mH @ gradient
        self.factor.add_((product.sub_(self.factor) if forgets else product).mul_(rate))

    def renew(self, means: list[tuple[Tensor, Tensor]], unit: Tensor) -> None:
        """Find the eigenvectors anew, and express each block's m and √v in them."""
        self.turn(_eigenvectors(self.factor), means, unit)

    def turn(self, basis: Tensor, means: list[tuple[Tensor, Tensor]], unit: Tensor) -> None:
        """`unit` is the size of √v, in which its square stays within range."""
        change = self._replace(basis=self.basis.mH @ basis)
        weights = self._replace(basis=change.basis.abs().square())
        for momentum, root in means:
            momentum.copy_(change.into(momentum))
            torch.mul(weights.into((root / unit).square_()).sqrt_(), unit, out=root)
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
