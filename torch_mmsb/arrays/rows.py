"""Operations on rows, which are arrays whose last axis holds the coordinates of one problem.

Other ranks may hold further columns of a row. So every function that reduces along the last axis
takes the `ops` of the row's space.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from .numbers import Number
from .ops import Array, TorchOps, as_complex, as_real


def dot(a: Array, b: Array, ops: type[TorchOps] = TorchOps) -> Number:
    return ops.numbers(ops.summed(ops.xp.linalg.vecdot(a, b)))


def times(factor: Number, rows: Array) -> Array:
    if not getattr(factor, "ndim", 0):  # A plain number needs no copy to the device.
        return float(factor) * rows
    return TorchOps.like(factor, rows)[..., None] * rows


def largest(rows: Array, ops: type[TorchOps]) -> Array:
    """The largest absolute value in each row, as a column."""
    return ops.greatest(ops.xp.amax(abs(rows), -1)[..., None])


def lengths(rows: Array, ops: type[TorchOps]) -> Array:
    """The Euclidean length of each row, as a column."""
    return ops.summed(ops.xp.linalg.vecdot(rows, rows)[..., None]) ** 0.5


def unit(rows: Array, ops: type[TorchOps]) -> Array:
    """Scale the rows to unit length without overflow. A row of zeros stays zero."""
    rows = finite_part(rows / largest(rows, ops))
    return finite_part(rows / lengths(rows, ops))


def finite_part(rows: Array) -> Array:
    """The rows with 0 in place of NaN and infinity."""
    if isinstance(rows, Tensor):
        return rows.nan_to_num(0.0, 0.0, 0.0)
    return np.where(np.isfinite(rows), rows, 0.0)


def real_rows(tensor: Tensor, count: int = 1) -> Tensor:
    """Reshape to `count` real rows. A complex entry becomes its real and its imaginary part."""
    return as_real(tensor.resolve_conj().reshape(count, -1))


def join(
    tensors: Iterable[Tensor], count: int, device: torch.device, dtype: torch.dtype | None = None
) -> Tensor:
    """Lay the tensors out side by side, as one real row for each of `count` problems."""
    return torch.cat([real_rows(tensor, count).to(device, dtype) for tensor in tensors], 1)


def split(
    rows: Tensor, like: Sequence[Tensor], count: int, dtypes: Sequence[torch.dtype] = ()
) -> list[Tensor]:
    """The reverse of `join` for tensors `like` these, unless other `dtypes` are given.

    Any axes before that of the problems stay, and the rows may hold fewer than `count` problems.
    """
    *leading, problems, _ = rows.shape
    spans = rows.split([t.numel() * (1 + t.is_complex()) // count for t in like], -1)
    tensors = []
    for span, own, dtype in zip(spans, like, dtypes or [t.dtype for t in like], strict=True):
        span = span.to(own.device, dtype.to_real())
        shape = own.shape if problems == count else (problems, *own.shape[1:])
        tensors.append((as_complex(span) if own.is_complex() else span).reshape((*leading, *shape)))
    return tensors
