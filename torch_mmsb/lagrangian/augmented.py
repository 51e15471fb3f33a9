"""The augmented Lagrangian, with each constraint in units of its own gradient.

For values c, scales s, multipliers λ and a penalty ρ, the weights are w = ρ/s². The next
multipliers are λ⁺ = λ + wc, clipped to their range. The range is all numbers for an equality, [0,
∞) for an inequality, and [−1, 1] for an entry of the L1 term. Then

    L = f + Σ (λ⁺c − ½wr²),   with the residuals r = (λ⁺ − λ)/w.

Its gradient is that of the plain Lagrangian with the multipliers λ⁺. The residual is zero where the
constraints hold and the multipliers are right.

A loss that is undefined beyond its inequalities also gets the barrier −μ·Σ log(−c) for them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..closure.objective import Closure
from .functions import Constraints


class Sample(NamedTuple):
    """The user's loss with its L1 term, and the values of the constraints at one point."""

    loss: float
    values: Tensor


class Lagrangian(Closure):
    """The closure that the solver sees. `sign` is −1 if the loss is maximized."""

    is_lagrangian = True

    def __init__(
        self,
        loss_fn: Callable[[], Any],
        constraints: Constraints,
        parameters: list[Tensor],
        sign: float,
    ) -> None:
        self._loss_fn, self._constraints = loss_fn, constraints
        self._parameters, self._sign = parameters, sign
        self._samples: dict[float, Sample] = {}
        self._constant: float | None = None
        self._unfinished_calls = 0
        self.barrier = 0.0  # μ
        # The rows that have a barrier.
        self.barred = torch.zeros(0, dtype=torch.long, device="cpu")

    @property
    def was_undefined(self) -> bool:
        """Whether the user's loss has ever raised an error, or was not finite."""
        return self._unfinished_calls > 0

    def set(self, multipliers: Tensor, scales: Tensor, penalty: float) -> None:
        self.multipliers, self.scales, self.penalty = multipliers, scales, penalty
        self._scaled = multipliers * scales  # Products of two scales may leave float32's range.
        self._range = self._constraints.multiplier_range(scales)
        # These are the limits of r/s, which keep λ⁺ within its range.
        self._limits = [(end * scales - self._scaled) / penalty for end in self._range]

    def __call__(self) -> Tensor:
        self._unfinished_calls += 1
        loss = self._loss_fn()
        values = self._constraints()
        scaled = values / self.scales
        r = scaled.clamp(*self._limits)
        forces = self._scaled + self.penalty * r
        # A slack inequality has no force, up to rounding, and its value may be infinite.
        pushed = torch.where((r == self._limits[0]) & (self._range[0] == 0), 0.0, scaled)
        added = (forces * pushed - self.penalty / 2 * r * r).sum()
        if self.barrier:
            added = added - self.barrier * (-values[self.barred]).log().sum()
        added = self._sign * added
        number = loss.item() if isinstance(loss, Tensor) else float(loss)
        self._unfinished_calls -= math.isfinite(number)
        if any(p.grad is not None for p in self._parameters):  # The loss has called `backward`.
            added.backward(inputs=self._parameters)
            loss, added = number, added.detach()
        elif not (isinstance(loss, Tensor) and loss.requires_grad):
            self._require_constant(number)
            loss = number
        total = loss + (added.to(loss) if isinstance(loss, Tensor) else added)
        # The solver reads the precision from the dtype of the total, so it gets the coarser one.
        if values.element_size() < total.element_size():
            total = total.to(values.dtype)
        number += self._sign * self._constraints.l1_norm(values.detach())
        self._samples[total.item()] = self._last = Sample(number, values.detach().clone())
        return total

    def accept(self, total: float) -> Sample:
        """The sample at which the closure returned `total`. All other samples are dropped."""
        self._accepted = self._samples[total]
        self._samples = {total: self._accepted}
        return self._accepted

    def strain(self) -> float:
        """The penalty on the change of the residuals from the accepted point to the last call."""
        change = self.residuals(self._last.values) - self.residuals(self._accepted.values)
        return self.penalty / 2 * float((change / self.scales).square().sum())

    def residuals(self, values: Tensor) -> Tensor:
        return (values / self.scales).clamp(*self._limits) * self.scales

    def shifts(self) -> Tensor:
        """|λ|/w, by which the multipliers have moved the constraints."""
        return self._scaled.abs() / self.penalty * self.scales

    def estimates(self, values: Tensor) -> Tensor:
        """The next multipliers λ⁺. An inequality with enough slack gets exactly 0."""
        estimates = (self._scaled + self.penalty * (values / self.scales)) / self.scales
        return estimates.clamp(*self._range)

    def all_multipliers(self, values: Tensor) -> Tensor:
        """The estimates, with the forces of the barrier."""
        multipliers = self.estimates(values)
        multipliers[self.barred] -= self.barrier / values[self.barred]
        return multipliers

    def _require_constant(self, loss: float) -> None:
        """Raise if a loss without a gradient changes, which the penalty's gradient would hide."""
        if self._constant is None:
            self._constant = loss
        if math.isfinite(loss) and loss != self._constant:
            raise ValueError(
                "The loss changes, but has no gradient. Compute it from the parameters, and return "
                "it with no detach(), item(), no_grad or inference_mode."
            )
