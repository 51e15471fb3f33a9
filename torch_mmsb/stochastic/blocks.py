"""Cuts a large tensor into blocks of rows, so that the temporaries of a step stay small."""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..arrays.sizes import sizes


class Block(NamedTuple):
    """Some rows of all that a step works on.

    The first three have the shape of the points, and the others that of their matrices.
    """

    x: Tensor
    start: Tensor
    euclidean: Tensor  # The gradient as autograd gave it.
    momentum: Tensor
    root: Tensor
    pending: Tensor | None
    work: Tensor  # Room for the gradient's coordinates, and later for the direction.

    def split(self, height: int, axis: int) -> list["Block"]:
        """`axis` counts from the front, where the points and their matrices agree."""
        count = -(-self.x.shape[axis] // height)
        pieces = ([None] * count if whole is None else whole.split(height, axis) for whole in self)
        return [Block(*own) for own in zip(*pieces, strict=True)]


class Sums:
    """Sums over the last `dimensions` axes, with one number for each tensor of a stack."""

    def __init__(self, dimensions: int) -> None:
        self._axes, self._shape = tuple(range(-dimensions, 0)), (1,) * dimensions

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        if self._suits_blas(a):
            return torch.vdot(a.reshape(-1), b.reshape(-1)).real.view(self._shape)
        return ((a.conj() * b).real if a.is_complex() else a * b).sum(self._axes, True)

    def _suits_blas(self, a: Tensor) -> bool:
        """BLAS needs no temporary, but on a small tensor its views cost more than that saves."""
        return a.dim() == len(self._axes) and a.numel() > sizes().numpy_entries

    def sizes(self, change: Tensor) -> Tensor:
        """Σ|d|² and Σ|d|, on a new first axis."""
        return torch.stack([self.dot(change, change), change.abs().sum(self._axes, True)])

    def norm(self, values: Tensor) -> Tensor:
        """Unless its square is known to be in range, it is found in units of the largest entry."""
        if values.is_cpu:
            norm = self._unscaled_norm(values)
            if all(1e-12 < number < 1e17 for number in norm.view(-1).tolist()):
                return norm
        largest = values.abs().amax(self._axes, True).clamp_min_(torch.finfo(values.dtype).tiny)
        unit = largest.log2_().floor_().exp2_()  # A power of two changes no rounding.
        return self._unscaled_norm(values / unit).mul_(unit)

    def _unscaled_norm(self, values: Tensor) -> Tensor:
        if self._suits_blas(values):
            return self.dot(values, values).sqrt_()
        return torch.linalg.vector_norm(values, 2, self._axes, True)

    def root_mean_square(self, blocks: Iterable[Tensor], entries: int) -> Tensor:
        return reduce(torch.hypot, [self.norm(block) * entries**-0.5 for block in blocks])


def over_blocks(terms: list[Tensor]) -> Tensor:
    return terms[0] if len(terms) == 1 else torch.stack(terms).sum(0)


def moving_entry(sizes: Tensor) -> Tensor:
    """The typical size of the entries of a change that are not zero, from its `Sums.sizes`.

    That size is Σd²/Σ|d|. Unlike a root mean square, it ignores unused or frozen rows.
    """
    return (sizes[0] / sizes[1]).nan_to_num_(0)
