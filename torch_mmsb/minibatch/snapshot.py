"""Copies of the parameters' values. Nothing else in `fit` reads or writes those."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ..closure import fsdp
from ..closure.shards import is_dtensor, local, stack_like
from ..engine.factory import own_nearest_point
from ..manifolds.registry import manifold_of
from ..optim.parameters import ParameterSet


class Snapshot:
    """One copy of this rank's entries, which is changed in place. Use it with autograd off.

    Attributes:
        is_sharded: Whether all ranks must ask for a nearest point together.
    """

    def __init__(self, parameters: ParameterSet) -> None:
        self._parameters, self._name = parameters.parameters, parameters.name
        self._values = [own.clone() for own in self._live()]
        self.is_sharded = any(map(is_dtensor, self._parameters))

    def _live(self) -> list[Tensor]:
        return list(map(local, self._parameters))

    def take(self, share: float = 1.0) -> None:
        """Move it so far toward the parameters."""
        if share == 1:
            torch._foreach_copy_(self._values, self._live())
        else:
            torch._foreach_lerp_(self._values, self._live(), share)

    def restore(self) -> None:
        torch._foreach_copy_(self._live(), self._values)
        fsdp.reshard(self._parameters)

    def restore_nearest(self) -> None:
        """Give the parameters the nearest point on their manifolds."""
        for parameter, values in zip(self._parameters, self._values, strict=True):
            local(parameter).copy_(self._nearest(parameter, values))
        fsdp.reshard(self._parameters)

    def project(self) -> None:
        """Move it to that point."""
        for index, parameter in enumerate(self._parameters):
            self._values[index] = self._nearest(parameter, self._values[index])

    @contextmanager
    def swapped(self) -> Iterator[None]:
        """The parameters have its values for a while, and it holds theirs."""
        self._swap()
        try:
            yield
        finally:
            self._swap()

    def _nearest(self, parameter: Tensor, values: Tensor) -> Tensor:
        if (manifold := manifold_of(parameter)) is None:
            return values
        return own_nearest_point(stack_like(parameter, values), manifold, self._name(parameter))[0]

    def _swap(self) -> None:
        for index, live in enumerate(self._live()):
            own = live.clone()
            live.copy_(self._values[index])
            self._values[index] = own
        fsdp.reshard(self._parameters)
