"""Several tensors, real or complex, as one real vector."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..arrays.noise import SEED, normal_like
from ..arrays.rows import join, split
from ..manifolds.placement import nearest_point
from ..manifolds.registry import manifold_of


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    return join(tensors, 1, tensors[0].device)[0]


def gradient_of(parameters: Sequence[Tensor]) -> Tensor:
    return flatten([torch.zeros_like(p) if p.grad is None else p.grad for p in parameters])


def unflatten(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    return split(vector[None], like, 1)


def assign(parameters: Sequence[Tensor], vector: Tensor) -> None:
    """Write through `data`, which leaves valid the graphs that hold the parameters."""
    for parameter, values in zip(parameters, unflatten(vector, parameters), strict=True):
        parameter.data.copy_(values)


def nearest_points(vector: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
    """For each parameter, the point of its manifold that is nearest to its part of the vector."""
    parts = zip(unflatten(vector, parameters), parameters, strict=True)
    return [nearest_point(values, manifold_of(parameter), "")[0] for values, parameter in parts]


def shake(parameters: Sequence[Tensor], length: float) -> None:
    """Move the parameters by a seeded random vector of about this length, on their manifolds."""
    point = flatten(parameters)
    step = normal_like(point, torch.Generator("cpu").manual_seed(SEED))
    moved = nearest_points(point + length / len(point) ** 0.5 * step, parameters)
    for parameter, values in zip(parameters, moved, strict=True):
        parameter.copy_(values)
