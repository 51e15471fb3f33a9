"""Several tensors, real or complex, as one real vector."""

from collections.abc import Sequence

import torch
from torch import Tensor


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    real = (torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in tensors)
    return torch.cat([t.reshape(-1).to(tensors[0].device) for t in real])


def unflatten(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    pieces = vector.split([t.numel() * (1 + t.is_complex()) for t in like])
    return [
        (torch.complex(v[::2], v[1::2]) if t.is_complex() else v).reshape(t.shape).to(t)
        for v, t in zip(pieces, like, strict=True)
    ]


def finite(values: Tensor) -> Tensor:
    """With 0 in place of NaN and infinity."""
    return values.nan_to_num(0.0, 0.0, 0.0)
