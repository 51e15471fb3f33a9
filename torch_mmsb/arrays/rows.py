"""Tensors whose last axis holds one problem's coordinates, beside a number for each problem."""

import torch
from torch import Tensor

from .numbers import Number
from .ops import TorchOps


def dot(a: Tensor, b: Tensor) -> Number:
    return TorchOps.numbers(torch.linalg.vecdot(a, b))


def times(factor: Number, rows: Tensor) -> Tensor:
    return TorchOps.like(factor, rows)[..., None] * rows


def unit(rows: Tensor) -> Tensor:
    """Rows of unit length, with no overflow on the way. A row of zeros stays."""
    rows = rows / rows.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
    return rows / rows.norm(dim=-1, keepdim=True).clamp_min(1)
