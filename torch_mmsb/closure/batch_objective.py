"""Calls a closure that returns one loss for each problem."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays.numbers import FlagArray, Number, NumberArray
from ..arrays.ops import TorchOps
from .objective import Objective

BATCH_FORM = """

    x = torch.zeros(B, n, requires_grad=True)  # The first axis of each parameter has length B.
    minimize_batch(lambda: (x - targets).square().sum(1), [x])  # B losses, the i-th from x[i]."""


class BatchObjective(Objective):
    """An objective whose `evaluate` returns an array. `name` describes a parameter in messages."""

    def __init__(
        self,
        closure: Callable[[], Any],
        parameters: list[Tensor],
        max_eval: int | None,
        sign: float,
        name: Callable[[Tensor], str],
    ) -> None:
        super().__init__(closure, parameters, max_eval, sign=sign)
        self._name, self._count = name, len(parameters[0])

    def losses(self) -> NumberArray:
        """The losses to minimize."""
        return self.sign * self._conclude(*self._run())

    def _run(self, *arguments: Any) -> tuple[Any, Number]:
        """Call the closure. The first gradient is taken in two halves, to detect coupled problems.

        Each half has a call of its own, since a compiled graph can be differentiated only once.
        """
        if self.calls or self._count == 1 or self._max_eval < 2:
            return super()._run()
        half = np.random.default_rng(0).random(self._count) < 0.5
        half[:2] = True, False
        super()._run(half)
        self._check_independence(half)
        first = [parameter.grad for parameter in self.parameters]
        found = super()._run(~half)
        self._check_independence(~half)
        for parameter, gradient in zip(self.parameters, first, strict=True):
            if gradient is not None and parameter.grad is not None:
                parameter.grad = parameter.grad + gradient
        return found

    def _closure_and_backward(self, problems: FlagArray | None = None) -> tuple[Any, Number]:
        losses = self._closure()
        self._check(losses)
        weights = torch.ones_like(losses) if problems is None else TorchOps.like(problems, losses)
        self._differentiate(losses, weights)
        return losses, TorchOps.numbers(losses.detach()).copy()

    def _check(self, losses: Any) -> None:
        if not isinstance(losses, Tensor):
            raise TypeError(
                f"loss_fn must return a tensor, but returned a {type(losses).__name__}:{BATCH_FORM}"
            )
        if losses.shape != (self._count,) or not losses.is_floating_point():
            raise ValueError(
                f"loss_fn must return real losses of shape ({self._count},), one for each problem, "
                f"but returned shape {tuple(losses.shape)} and dtype {losses.dtype}:{BATCH_FORM}"
            )
        if not losses.requires_grad:
            raise ValueError(
                "The losses have no gradient. Compute them from the parameters, with no detach(), "
                "no_grad or inference_mode."
            )

    def _check_independence(self, problems: FlagArray) -> None:
        """The losses of these problems must have no gradient in the slices of the others."""
        for parameter in self.parameters:
            if parameter.grad is None:
                continue
            touched = (parameter.grad.abs() > 0).reshape(self._count, -1).any(1).cpu().numpy()
            if (wrong := np.flatnonzero(touched & ~problems)).size:
                raise ValueError(
                    f"The problems are coupled: slice {wrong[0]} of {self._name(parameter)} "
                    "enters the loss of another problem. Look for a sum, a mean or a norm over "
                    f"the first axis, or for broadcasting across it:{BATCH_FORM}"
                )
