"""The curvature of the loss across the constraints, which their penalties must outweigh."""

import math
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from ..arrays.rows import finite_part
from ..closure.objective import BudgetSpent, Objective
from ..curvature.ruiz import ruiz_scaling
from .jacobian import Jacobian
from .policy import POLICY
from .vectors import assign, flatten, nearest_points


class Curvature:
    """Measures the curvature by differences of the gradient, at a point of size `length`.

    Attributes:
        common: The curvature along a random direction across the constraints, or the gradient's
            norm divided by `length` if that is larger.
        shares: A factor for each constraint. It is 1, unless the loss curves far less across that
            constraint than across the others, as happens with parameters in raw units.
    """

    def __init__(self, objective: Objective, jacobian: Jacobian, scales: Tensor, length: float):
        self._objective, self._jacobian, self._scales = objective, jacobian, scales
        self._point = flatten(objective.parameters)
        self._step = POLICY.nudge * torch.finfo(self._point.dtype).eps ** 0.5 * length
        objective.evaluate()
        self._gradient = self._present_gradient()
        self.common = float(finite_part(self._gradient.norm())) / length
        self.shares = torch.ones_like(scales)
        direction = jacobian.across(scales)
        direction = direction if direction.any() else -self._gradient
        with suppress(BudgetSpent):
            change = self._product(direction)
            self.common = max(self.common, float(finite_part(change.norm() / direction.norm())))
            if len(scales) > 1 and change.any():
                slopes = jacobian.times([self._gradient])[0].abs() / scales / length
                own = self._diagonal(change).maximum(slopes)
                own = own / own.nanmean()
                self.shares = torch.where((own > 0) & (POLICY.spread * own < 1), own, 1.0)

    def _diagonal(self, first: Tensor) -> Tensor:
        """A rough estimate of the diagonal of J·∇²f·Jᵀ, for the Jacobian J scaled to unit rows.

        An estimate of 0 is returned as NaN. `first` is a product with the Hessian that is already
        known, and serves as the first probe.
        """
        jacobian, known = self._jacobian, [first]

        def row_sizes(scale: Tensor) -> Tensor:
            changes = [
                known.pop() if known else self._product(jacobian.across(1 / scale))
                for _ in range(POLICY.probes)
            ]
            return (scale * jacobian.times(changes)).abs().mean(0)

        scale, change, rows = ruiz_scaling(
            row_sizes, 1 / self._scales, POLICY.sweeps, POLICY.spread**2
        )
        return torch.where(rows > 0, rows * (change / scale / self._scales).square(), math.nan)

    def _product(self, direction: Tensor) -> Tensor:
        """∇²f times the direction, or 0 where the manifold or the loss allows no such step."""
        size, objective, parameters = direction.norm(), self._objective, self._objective.parameters
        go_back = partial(assign, parameters, self._point)
        try:
            with suppress(ValueError):  # The manifold may have no nearest point to the target.
                target = self._point + finite_part(self._step * direction / size)
                assign(parameters, flatten(nearest_points(target, parameters)))
            moved = (flatten(parameters) - self._point).norm()
            if moved and math.isfinite(objective.at_trial(go_back)):
                return finite_part((self._present_gradient() - self._gradient) * (size / moved))
            return torch.zeros_like(direction)
        finally:
            go_back()

    def _present_gradient(self) -> Tensor:
        parameters = self._objective.parameters
        return flatten([torch.zeros_like(p) if p.grad is None else p.grad for p in parameters])
