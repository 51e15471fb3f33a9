"""Whitens the step of a wide matrix along its few leading directions.

At a width of hundreds, full eigenbases cost as much as the model's own passes. Most of their gain
comes from a few directions, so those are tracked by subspace iteration, and the step is shortened
along each to the level of the weakest. That is Muon's orthogonalization with a flat tail.

The figures in this module are from the wide tuning jobs of `benchmarks.equal_time`, at half length.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..arrays.decompositions import qr
from .eigenbases import NARROW, SIDES

COUNT = 16  # With 32, the two transformers end 1% lower, and their runs take longer.
# The most that one side may be longer than the other. A table of classes or tokens is far taller,
# and whitening raises the loss of the cosine head by 2%.
GREATEST_RATIO = 4
# The running mean of the step's square decays by this factor at each step. Any value from 0.5 to
# 0.9 gives about the same loss.
DECAY = 0.8
WEAKEST = 1e-4  # The least level, as a share of the strongest. A step may have rank 1.


def sides_of(shape: tuple[int, ...]) -> Iterator[tuple[str, int]]:
    """The sides that get leading directions in matrices of this shape, each with its length."""
    shorter, longer = sorted(shape[-2:])
    if shorter > NARROW and longer <= GREATEST_RATIO * shorter:
        yield from zip(SIDES, shape[-2:], strict=True)


def first_directions(like: Tensor, batch: tuple[int, ...], length: int) -> Tensor:
    """Orthonormal cosines, which need no random numbers."""
    places, waves = (torch.arange(n, device=like.device) + 0.5 for n in (length, COUNT))
    cosines = (places[:, None] * waves * (math.pi / length)).cos() * (2 / length) ** 0.5
    return cosines.to(like.dtype).expand(*batch, -1, -1).contiguous()


class Leading(NamedTuple):
    """For one axis of a batch of matrices, directions as columns, and their strengths as a row."""

    is_left: bool
    directions: Tensor
    strengths: Tensor

    def whiten(self, step: Tensor, lessons: float | Tensor | None, is_off: Tensor) -> None:
        """Shorten the step in place, by what earlier steps have shown. Then learn from it."""
        matrices, (_, directions, strengths) = step.mT if self.is_left else step, self
        parts = matrices @ directions
        level = strengths.amin(-1, True).clamp_(min=WEAKEST * strengths.amax(-1, True))
        cuts = (level / strengths).nan_to_num_(1, 1).clamp_(max=1).sqrt_().sub_(1)
        factors = parts * cuts.masked_fill_(is_off, 0), directions.mH
        if lessons is not None:
            image = (matrices.mH @ parts).lerp_(directions * strengths, DECAY**lessons)
        left, right = (factors[1].mT, factors[0].mT) if self.is_left else factors
        step.view(-1, *step.shape[-2:]).baddbmm_(
            *(f.reshape(-1, *f.shape[-2:]) for f in (left, right))
        )
        if lessons is not None:
            basis, triangle = qr(image)
            directions.copy_(basis)
            strengths.copy_(triangle.diagonal(dim1=-2, dim2=-1).abs().unsqueeze(-2))
