"""Puts a layer's parameter on a manifold."""

from typing import Any, TypeVar

import torch
from torch import nn

from .closure.modes import Modes
from .distributed import fsdp
from .distributed.shards import local, misplacement
from .manifolds.placement import view_for
from .manifolds.slots import OWNERS, attach, record
from .space.factory import own_nearest_point

ModuleT = TypeVar("ModuleT", bound=nn.Module)


def constrain(module: ModuleT, name: str, manifold: Any, transpose: bool = False) -> ModuleT:
    """Make a parameter a `geoopt.ManifoldParameter`, at the nearest point of `manifold`.

    It is changed in place and stays the same object, so ties, hooks and optimizers keep it. Values
    that are on the manifold already stay as they are. Each filter of a convolution counts as one
    row. On a manifold of frames a wide matrix gets orthonormal rows, and a tall one orthonormal
    columns. It works before and after `fully_shard`, where all ranks must call it.

    Args:
        module: A layer, or a model that holds it.
        name: The parameter's name, such as "weight" or "encoder.0.weight".
        manifold: A geoopt manifold, such as `geoopt.Sphere()` for unit-norm rows.
        transpose: Whether the columns are the points, as for a weight stored as (in, out).

    Returns:
        `module`.
    """
    fsdp.reshard_around(module)
    weight = _parameter(module, name)
    if nn.parameter.is_lazy(weight) or weight.is_meta:
        raise ValueError(f"{name!r} has no values yet. Initialize the module first.")
    if not isinstance(transpose, bool):
        raise TypeError(f"transpose must be True or False; got {transpose!r}.")
    label = f"{name!r} with shape {tuple(weight.shape)}"
    if reason := misplacement(weight):
        raise ValueError(f"{label} {reason}.")
    layer = module.get_submodule(name.rpartition(".")[0])
    has_filters = isinstance(layer, nn.modules.conv._ConvNd) and weight.dim() > 2
    if has_filters and transpose:
        raise ValueError(
            f"{label} belongs to a convolution, whose points are weight[0], weight[1] and so on. "
            "transpose=True does not apply to it."
        )
    with Modes([weight.device.type]).suspended():
        view = view_for(weight, manifold, weight.dim() - 1 if has_filters else 1, transpose, label)
        point, _ = own_nearest_point(weight, view, label)
        with torch.inference_mode(weight.is_inference()):
            local(weight).copy_(point)
    attach(weight, view)
    weight.grad = None
    for key in OWNERS.of(module, name, weight):
        owner, _, attribute = key.rpartition(".")
        record(module.get_submodule(owner), attribute, view)
    return module


def _parameter(module: nn.Module, name: str) -> nn.Parameter:
    try:
        return module.get_parameter(name)
    except AttributeError:
        names = ", ".join(key for key, _ in module.named_parameters(remove_duplicate=False))
        raise ValueError(
            f"{type(module).__name__} has no parameter {name!r}. It has: {names}."
        ) from None
