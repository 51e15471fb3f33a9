"""Calls a closure that returns one loss for each problem."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays.ops import TorchOps
from .modes import Modes

BATCH_FORM = """

    x = torch.zeros(B, n, requires_grad=True)  # The first axis of each parameter has length B.
    minimize_batch(lambda: (x - targets).square().sum(1), [x])  # B losses, the i-th from x[i]."""


class BatchObjective:
    """`evaluate` leaves the `losses` to minimize, and each parameter's gradient in `gradients`."""

    def __init__(
        self,
        closure: Callable[[], Any],
        parameters: list[Tensor],
        name: Callable[[Tensor], str],
        sign: float,
    ) -> None:
        self._parameters, self._name, self._sign = parameters, name, sign
        self.count = len(parameters[0])
        self.calls = 0
        self.eps = 0.0  # The precision of the losses' own dtype.
        self.losses = np.zeros(0)
        self.gradients: dict[Tensor, Tensor] = {}
        modes = Modes(parameter.device.type for parameter in parameters)
        self.session = modes.suspended  # All calls are made inside it.
        self._differentiate = modes.restored(self._differentiated)
        self._closure = closure

    def evaluate(self) -> None:
        self.calls += 1
        self.gradients = {}
        torch.clear_autocast_cache()
        with torch.enable_grad():
            losses, gradients = self._differentiate()
        self.losses = self._sign * TorchOps.numbers(losses.detach())
        self.gradients = dict(zip(self._parameters, gradients, strict=True))

    def _differentiated(self) -> tuple[Tensor, list[Tensor]]:
        losses = self._closure()
        if self.calls == 1 or losses.shape != (self.count,):
            self._check(losses)
        return losses, self._backward(losses, torch.full_like(losses, self._sign))

    def _backward(self, losses: Tensor, weights: Tensor, again: bool = False) -> list[Tensor]:
        found = torch.autograd.grad(
            losses, self._parameters, weights, retain_graph=again, materialize_grads=True
        )
        return [gradient.to_dense() for gradient in found]

    def _check(self, losses: Any) -> None:
        if not isinstance(losses, Tensor):
            raise TypeError(
                f"loss_fn must return a tensor, but returned a {type(losses).__name__}:{BATCH_FORM}"
            )
        if losses.shape != (self.count,) or not losses.is_floating_point():
            raise ValueError(
                f"loss_fn must return real losses of shape ({self.count},), one for each problem, "
                f"but returned shape {tuple(losses.shape)} and dtype {losses.dtype}:{BATCH_FORM}"
            )
        if not losses.requires_grad:
            raise ValueError(
                "The losses have no gradient. Compute them from the parameters, with no detach(), "
                "no_grad or inference_mode."
            )
        self.eps = torch.finfo(losses.dtype).eps if losses.dtype is torch.float32 else 0.0
        self._check_independence(losses)

    def _check_independence(self, losses: Tensor) -> None:
        """The losses of a random half must have no gradient in the slices of the other half."""
        half = np.random.default_rng(0).random(self.count) < 0.5
        half[:2] = [True, False][: self.count]
        for side in (half, ~half):
            gradients = self._backward(losses, TorchOps.like(side, losses), again=True)
            for parameter, gradient in zip(self._parameters, gradients, strict=True):
                touched = (gradient.abs() > 0).reshape(self.count, -1).any(1).cpu().numpy()
                if (wrong := np.flatnonzero(touched & ~side)).size:
                    raise ValueError(
                        f"The problems are coupled: slice {wrong[0]} of {self._name(parameter)} "
                        "enters the loss of another problem. Look for a sum, a mean or a norm over "
                        f"the first axis, or for broadcasting across it:{BATCH_FORM}"
                    )
