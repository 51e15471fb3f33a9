"""Remembers which parameters of a module had a manifold, since torch may swap in plain ones.

The record is a plain attribute of the module, so that it survives a copy or a pickle.
"""

from collections.abc import Iterator
from typing import Any
from weakref import WeakValueDictionary

import geoopt
from torch import Tensor, nn

from ..closure import fsdp
from ..closure.shards import is_dtensor
from .registry import manifold_of

_RECORD = "_parameter_manifolds"
# The modules that have a record. They are keyed by id, since a module may be unhashable.
_MODULES: WeakValueDictionary[int, nn.Module] = WeakValueDictionary()


def recorded(module: nn.Module) -> dict[str, Any]:
    """The manifolds that the module's own parameters should have, by name."""
    return vars(module).get(_RECORD, {})


def record(module: nn.Module, name: str, manifold: Any) -> None:
    others = {key: value for key, value in recorded(module).items() if key != name}
    own = {} if type(manifold) is geoopt.Euclidean else {name: manifold}
    vars(module)[_RECORD] = others | own
    _MODULES[id(module)] = module


def stripped() -> Iterator[tuple[Tensor, Any]]:
    """Each plain parameter that has replaced a constrained one, with the manifold that was lost."""
    for module in list(_MODULES.values()):
        for name, manifold in recorded(module).items():
            parameter = _own_parameter(module, name)
            if parameter is not None and is_plain(parameter):
                yield parameter, manifold


def is_plain(parameter: Tensor) -> bool:
    """Whether the parameter has no manifold or a Euclidean one.

    A Euclidean one counts as plain, since accelerate's loaders rebuild a `ManifoldParameter` with
    it.
    """
    return type(manifold_of(parameter)) in (type(None), geoopt.Euclidean)


def track(model: nn.Module) -> None:
    """Register the model's layers that have a record. The hook misses those of a copied model."""
    _MODULES.update({id(module): module for module in model.modules() if recorded(module)})


def _own_parameter(module: nn.Module, name: str) -> Tensor | None:
    parameters = module._parameters  # In a `ScriptModule`, this mapping has no `get`.
    return parameters[name] if name in parameters else None  # noqa: SIM401


def restore_sharded() -> None:
    """Give each DTensor the manifold of the parameter that was sharded into it."""
    found = [(p, recorded(module).get(name)) for p, module, name in fsdp.slots()]
    for parameter, manifold in (*found, *stripped()):
        if manifold is not None and manifold_of(parameter) is None and is_dtensor(parameter):
            parameter.manifold = manifold  # type: ignore[attr-defined]


def _watch(module: nn.Module, name: str, parameter: Tensor | None) -> None:
    for candidate in (parameter, _own_parameter(module, name)):
        if isinstance(candidate, geoopt.ManifoldParameter):
            record(module, name, candidate.manifold)
            return


# `fully_shard` leaves no trace of a ManifoldParameter that the user has put into a module. So this
# hook records the manifold whenever a module registers a parameter.
nn.modules.module.register_module_parameter_registration_hook(_watch)
