"""What a run keeps from one step to the next, so that a short step costs little to set up.

None of it is state. It is rebuilt as soon as the options or the parameters are no longer the same,
and each step reads the weights, the manifolds' tensors and the saved pair anew.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from ..arrays.sizes import sizes
from ..closure.statistics import Norms
from ..descent.rule import Rule
from ..distributed.shards import is_dtensor
from ..manifolds.placement import ROUNDING_ULPS
from ..preconditioning.choice import Price
from ..space.factory import make_product, off_manifold
from ..space.parameters import ParameterSet
from ..space.product import Product
from .options import read_options

# The immutable types of options. Any other may change in place, so comparing it with its earlier
# value would prove nothing.
SIMPLE = (int, float, bool, str, type(None))


class Workspace:
    """The checked options and parameters of some groups, and the work arrays of a small model."""

    def __init__(self, groups: list[dict[str, Any]], kind: type[Rule]) -> None:
        self.options, self.rule = read_options(groups, kind)
        self.set = ParameterSet(groups, self.options.transport, sharded=True)
        self._groups = groups
        is_sharded = any(map(is_dtensor, self.set.parameters))
        self._description = None if is_sharded else _describe_groups(groups)
        # Beyond this size the set-up is a small part of a step, and the arrays are worth freeing.
        self._keeps_arrays = sum(p.numel() for p in self.set.parameters) <= sizes().slab
        self.price, self.norms = Price(), Norms()
        self._kept: tuple[Any, Product] | None = None

    def serves(self, groups: list[dict[str, Any]]) -> bool:
        known = self._description
        return groups is self._groups and known is not None and known == _describe_groups(groups)

    def off_manifold(self) -> set[Tensor]:
        """The parameters that may be farther from their manifolds than rounding explains."""
        parameters = self.set.parameters
        if self._kept and self._kept[0][0] == list(map(_describe, parameters)):
            self._kept[1].renew()
            return self._kept[1].off_manifold(ROUNDING_ULPS)
        return off_manifold(parameters, self.options.transport)

    @contextmanager
    def product(self, parameters: list[Tensor], *options: Any) -> Iterator[Product]:
        """Yield `make_product`'s result, which later steps reuse unless this one raises."""
        if self._description is None or not self._keeps_arrays:
            yield make_product(parameters, *options)
            return
        key, kept, self._kept = (
            (list(map(_describe, parameters)), options, sizes()),
            self._kept,
            None,
        )
        if kept and kept[0] == key:
            product = kept[1]
            product.renew()
        else:
            product = make_product(parameters, *options)
            product.keeps_arrays = True
        yield product
        if product.is_reusable:
            self._kept = key, product


def _describe(parameter: Tensor) -> tuple[Any, ...]:
    """The properties of a parameter whose change calls for a new workspace.

    Whoever keeps the description also keeps the parameter and its manifold alive, so no id is
    reused.
    """
    memory = parameter.data_ptr(), parameter.shape, parameter.stride(), parameter.dtype
    manifold = getattr(parameter, "manifold", None)
    return id(parameter), parameter.requires_grad, memory, parameter.device, manifold


def _describe_groups(groups: list[dict[str, Any]]) -> list[Any] | None:
    description: list[Any] = []
    for group in groups:
        for name, value in group.items():
            if name == "params":
                description.append(list(map(_describe, value)))
            elif type(value) in SIMPLE or callable(value) or name == "param_names":
                description.append((name, type(value), value))
            else:
                return None
    return description
