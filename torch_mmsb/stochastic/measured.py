"""The optimizer as `fit` runs it, which needs the numbers of each step for its history."""

import math
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from ..arrays.ops import read
from ..optim.messages import Messages
from .finite import non_finite
from .options import read_options
from .soap import RiemannianSOAP


class Lengths(NamedTuple):
    """The norms of the gradient and the step, over all parameters, in the manifolds' metric."""

    gradient: float
    step: float


class _Silence(Messages):
    def warn_once(self, message: str, kind: str | None = None) -> None:
        """Stay silent, since the solver of `fit` has already warned about these parameters."""


class MeasuredSOAP(RiemannianSOAP):
    """It takes a single parameter group, and its caller must turn autograd and autocast off."""

    @cached_property
    def _messages(self) -> Messages:
        return _Silence()

    def measured_step(self) -> Lengths | None:
        """Take a step, unless a gradient is not finite."""
        self._update_plan()
        if self._plan.parameters and non_finite(self._plan.parameters).any():
            return None
        options, norms = read_options(self.param_groups[0]), list[Tensor]()
        self._move([options], None, norms)
        numbers, number = read(norms), self.param_groups[0]["steps_taken"]
        return Lengths(
            math.hypot(*numbers[::2]),
            options.lr_in_force(number, options.lr) * math.hypot(*numbers[1::2]),
        )
