"""Remembers which parameters of a module had a manifold, since torch may swap in plain ones.

The record is a plain attribute of the module, so that it survives a copy or a pickle.
"""

from collections.abc import Container
from typing import Any
from weakref import WeakValueDictionary, ref

import geoopt
from torch import Tensor, nn

from ..distributed import fsdp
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


def attach(parameter: Any, manifold: Any) -> None:
    """A new parameter would leave behind the other owners of a tied one, which we cannot see."""
    if issubclass(type(parameter), nn.Parameter):  # Any other tensor needs its class to work.
        parameter.__class__ = geoopt.ManifoldParameter
    parameter.manifold = manifold


def restore(parameters: Container[Tensor]) -> None:
    """Give each of these parameters the manifold of the one that it has replaced in its module."""
    for module in list(_MODULES.values()):
        for name, manifold in recorded(module).items():
            parameter = _own_parameter(module, name)
            if parameter is not None and parameter in parameters and is_plain(parameter):
                attach(parameter, manifold)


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
    for parameter, module, name in fsdp.slots():
        if name in recorded(module) and manifold_of(parameter) is None:
            attach(parameter, recorded(module)[name])


class _Owners:
    """The slots of each parameter of the last model that was asked about.

    Listing them anew for each of a model's layers would take quadratic time.
    """

    def __init__(self) -> None:
        self.model: ref[nn.Module] | None = None
        self._slots: dict[int, list[str]] = {}

    def of(self, model: nn.Module, name: str, parameter: Tensor) -> list[str]:
        """All names that this parameter has in the model."""
        is_known = self.model is not None and self.model() is model
        if not (is_known and name in self._slots.get(id(parameter), ())):
            self.model, self._slots = ref(model), {}
            for key, own in model.named_parameters(remove_duplicate=False):
                self._slots.setdefault(id(own), []).append(key)
        return self._slots[id(parameter)]


OWNERS = _Owners()


def _watch(module: nn.Module, name: str, parameter: Tensor | None) -> None:
    OWNERS.model = None  # The parameter may be tied to another.
    for candidate in (parameter, _own_parameter(module, name)):
        if isinstance(candidate, geoopt.ManifoldParameter):
            record(module, name, candidate.manifold)
            return


# `fully_shard` leaves no trace of a ManifoldParameter that the user has put into a module. So this
# hook records the manifold whenever a module registers a parameter.
nn.modules.module.register_module_parameter_registration_hook(_watch)
