"""Several tensors, real or complex, as one real vector."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..arrays.noise import SEED, normal_like
from ..manifolds.placement import nearest_point
from ..manifolds.registry import manifold_of


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    real = (torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in tensors)
    return torch.cat([t.reshape(-1).to(tensors[0].device) for t in real])


def unflatten(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    pieces = vector.split([t.numel() * (1 + t.is_complex()) for t in like])
    return [
        (torch.complex(v[::2], v[1::2]) if t.is_complex() else v).reshape(t.shape).to(t)
        for v, t in zip(pieces, like, strict=True)
    ]


def assign(parameters: Sequence[Tensor], vector: Tensor) -> None:
    """Write through `data`, which leaves valid the graphs that hold the parameters."""
    for parameter, values in zip(parameters, unflatten(vector, parameters), strict=True):
        parameter.data.copy_(values)


def shake(parameters: Sequence[Tensor], length: float) -> None:
    """Move the parameters by a seeded random vector of about this length, on their manifolds."""
    point = flatten(parameters)
    step = normal_like(point, torch.Generator("cpu").manual_seed(SEED))
    moved = unflatten(point + length / len(point) ** 0.5 * step, parameters)
    for parameter, values in zip(parameters, moved, strict=True):
        parameter.copy_(nearest_point(values, manifold_of(parameter), "")[0])


def finite(values: Tensor) -> Tensor:
    """With 0 in place of NaN and infinity."""
    return values.nan_to_num(0.0, 0.0, 0.0)
