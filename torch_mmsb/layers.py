"""Puts a layer's parameter on a manifold."""

from typing import Any, TypeVar

from torch import nn

from .closure.modes import Modes
from .manifolds.placement import manifold_parameter
from .optim.parameters import CONSTRAINED, REPLACED

ModuleT = TypeVar("ModuleT", bound=nn.Module)


def constrain(module: ModuleT, name: str, manifold: Any) -> ModuleT:
    """Replace a parameter by a `geoopt.ManifoldParameter` at the nearest point of `manifold`.

    The shape, `state_dict` key, dtype, device and `requires_grad` stay. Each filter of a
    convolution counts as one row. On a manifold of frames a wide matrix gets orthonormal rows, and
    a tall one orthonormal columns. Call it before you make the optimizer.

    Args:
        module: A layer, or a model that holds it. Weights tied within it stay tied.
        name: The parameter's name, such as "weight" or "encoder.0.weight".
        manifold: A geoopt manifold, such as `geoopt.Sphere()` for unit-norm rows.

    Returns:
        `module`.
    """
    parameters = dict(module.named_parameters(remove_duplicate=False))
    if name not in parameters:
        raise ValueError(
            f"{type(module).__name__} has no parameter {name!r}. It has: {', '.join(parameters)}."
        )
    old = parameters[name]
    if nn.parameter.is_lazy(old) or old.is_meta:
        raise ValueError(f"{name!r} has no values yet. Initialize the module first.")
    layer = module.get_submodule(name.rpartition(".")[0])
    has_filters = isinstance(layer, nn.modules.conv._ConvNd) and old.dim() > 2
    with Modes([old.device.type]).suspended():
        new = manifold_parameter(
            old.detach(),
            manifold,
            merged=old.dim() - 1 if has_filters else 1,
            name=f"{name!r} with shape {tuple(old.shape)}",
        ).requires_grad_(old.requires_grad)
    for key, parameter in parameters.items():
        if parameter is old:
            owner, _, attribute = key.rpartition(".")
            setattr(module.get_submodule(owner), attribute, new)
            CONSTRAINED.setdefault(module.get_submodule(owner), set()).add(attribute)
    setattr(old, REPLACED, True)
    return module
