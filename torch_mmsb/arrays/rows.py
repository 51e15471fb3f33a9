"""Tensors whose last axis holds one problem's coordinates, beside a number for each problem.

Other ranks may hold more of that axis, so all that runs along it takes the `ops` of its space.
"""

import numpy as np
import torch
from torch import Tensor

from .numbers import Number
from .ops import TorchOps


def dot(a: Tensor, b: Tensor, ops: type[TorchOps] = TorchOps) -> Number:
    return TorchOps.numbers(ops.summed(torch.linalg.vecdot(a, b)))


def times(factor: Number, rows: Tensor) -> Tensor:
    if np.ndim(factor) == 0:  # A plain number needs no copy to the device.
        return float(factor) * rows
    return TorchOps.like(factor, rows)[..., None] * rows


def largest(rows: Tensor, ops: type[TorchOps]) -> Tensor:
    """The size of each row's largest entry, as a column."""
    return ops.greatest(rows.abs().amax(-1, keepdim=True))


def lengths(rows: Tensor, ops: type[TorchOps]) -> Tensor:
    """As a column."""
    return ops.summed(rows.norm(dim=-1, keepdim=True).square()).sqrt()


def unit(rows: Tensor, ops: type[TorchOps]) -> Tensor:
    """Rows of unit length, with no overflow on the way. A row of zeros stays."""
    rows = rows / largest(rows, ops).clamp_min(torch.finfo(rows.dtype).tiny)
    return rows / lengths(rows, ops).clamp_min(1)
