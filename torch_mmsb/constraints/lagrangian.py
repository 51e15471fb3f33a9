"""The augmented Lagrangian, with each constraint in units of its own gradient.

For values c, scales s, multipliers λ and a penalty ρ, the weights are w = ρ/s², and

    L = f + Σ (λr + ½wr²),   r = c for an equality, and max(c, −λ/w) for an inequality.

Its gradient is that of the plain Lagrangian with the multipliers λ + wr. The residual r is zero
where the constraints hold, and each inequality is tight or has no multiplier.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .functions import Constraints
from .policy import POLICY


class Sample(NamedTuple):
    """The user's loss and the values of the constraints at one point."""

    loss: float
    values: Tensor


class Lagrangian:
    """The closure that the solver sees. `sign` is −1 if the loss is maximized."""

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

    def set(self, multipliers: Tensor, scales: Tensor, penalty: float) -> None:
        self.multipliers, self.scales, self.penalty = multipliers, scales, penalty
        self._scaled = multipliers * scales  # Products of two scales may leave float32's range.
        self._floor = -self._scaled / penalty
        self._floor[: self._constraints.equalities] = -math.inf

    def __call__(self) -> Tensor:
        loss = self._loss_fn()
        values = self._constraints()
        r = (values / self.scales).clamp(min=self._floor)
        added = self._sign * (r * (self._scaled + self.penalty / 2 * r)).sum()
        number = loss.item() if isinstance(loss, Tensor) else float(loss)
        if any(p.grad is not None for p in self._parameters):  # The loss has called `backward`.
            added.backward(inputs=self._parameters)
            loss, added = number, added.detach()
        elif not (isinstance(loss, Tensor) and loss.requires_grad):
            self._require_constant(number)
            loss = number
        total = loss + (added.to(loss) if isinstance(loss, Tensor) else added)
        if values.element_size() < total.element_size():  # The solver reads the precision from it.
            total = total.to(values.dtype)
        self._samples[total.item()] = Sample(number, values.detach().clone())
        return total

    def accept(self, total: float) -> Sample:
        """The sample at which the closure returned this. All others are dropped."""
        self._samples = {total: self._samples[total]}
        return self._samples[total]

    def residuals(self, values: Tensor) -> Tensor:
        return (values / self.scales).clamp(min=self._floor) * self.scales

    def shifts(self) -> Tensor:
        """|λ|/w, by which the multipliers have moved the constraints."""
        return self._scaled.abs() / self.penalty * self.scales

    def estimates(self, values: Tensor) -> Tensor:
        """The multipliers λ + wr. That of an inequality with room to spare is exactly 0."""
        estimates = (self._scaled + self.penalty * (values / self.scales)) / self.scales
        estimates[self._constraints.equalities :].clamp_(min=0)
        return estimates

    def reliefs(self, values: Tensor, terms: Tensor, eps: float) -> Tensor:
        """Factors below 1 for the weights whose rounding error may hide the loss's gradient.

        With terms of size t, a constraint's force is λt, and its rounding error is εwt².
        """
        force = (self.estimates(values) * terms).abs().max()
        stiffness = self.penalty * (terms / self.scales).square()
        tight = values >= -(eps**0.5) * terms
        tight[: self._constraints.equalities] = True
        factors = (POLICY.relieved * force / stiffness).clamp_min(POLICY.relieved * eps)
        return torch.where(tight & (eps**0.5 * stiffness > force), factors, 1.0)

    def _require_constant(self, loss: float) -> None:
        """Otherwise the penalty's gradient would hide that the loss has none."""
        if self._constant is None:
            self._constant = loss
        if math.isfinite(loss) and loss != self._constant:
            raise ValueError(
                "The loss changes, but has no gradient. Compute it from the parameters, and return "
                "it with no detach(), item(), no_grad or inference_mode."
            )
