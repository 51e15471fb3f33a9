"""Ruiz's scaling, which gives the rows of a symmetric matrix about the same size.

The matrix A is known only by its products, so the caller estimates the sizes of its rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .charts import or_one


class Scaling(NamedTuple):
    """The result of the last sweep. The last axis of each tensor runs over the rows of A."""

    scale: Tensor  # The diagonal of D, for which the rows of DAD are alike.
    change: Tensor  # The factor by which the last sweep multiplied it.
    rows: Tensor  # The sizes of the rows before that.


def ruiz_scaling(
    row_sizes: Callable[[Tensor], Tensor], scale: Tensor, sweeps: int, spread: float
) -> Scaling:
    """Improve a first `scale` until all rows that are not zero lie within `spread` of each other.

    `row_sizes` takes the diagonal of D and estimates the sizes of the rows of DAD. Each sweep takes
    the square root of the ratio between the largest row and the smallest.
    """
    for _ in range(sweeps):
        rows = row_sizes(scale)
        largest = or_one(rows.amax(-1, keepdim=True))
        uneven = ((rows > 0) & (spread * rows < largest)).any(-1, keepdim=True)
        change = torch.where(uneven & (rows > 0), rows, largest).rsqrt()
        scale = scale * change
        if not uneven.any():
            break
    return Scaling(scale, change, rows)
