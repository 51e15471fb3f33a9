"""The curvature of the loss across the constraints, which their penalties must outweigh."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from ..arrays.rows import finite_part
from ..closure.objective import BudgetSpent, Objective
from ..manifolds.placement import nearest_point
from ..manifolds.registry import manifold_of
from .jacobian import Jacobian
from .policy import POLICY
from .vectors import flatten, unflatten


class Curvature:
    """From differences of the gradient, at a point of size `length`.

    Attributes:
        common: That along a random direction, or the slope over `length` if that is more.
        shares: For each constraint 1, or less if the loss is far softer across it than across
            the others, as happens with parameters in raw units.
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
                own = self._equilibrate(change).maximum(slopes)
                own = own / own.nanmean()
                self.shares = torch.where((own > 0) & (POLICY.spread * own < 1), own, 1.0)

    def _equilibrate(self, first: Tensor) -> Tensor:
        """The diagonal of J·∇²f·Jᵀ for unit rows of J, roughly, by Ruiz's method. NaN where 0."""
        units, changes = self._scales, [first]
        for _ in range(POLICY.sweeps):
            while len(changes) < POLICY.probes:
                changes.append(self._product(self._jacobian.across(units)))
            rows = (self._jacobian.times(changes) / units).abs().mean(0)
            units, changes = units * torch.where(rows > 0, rows, 1.0).sqrt(), []
            if not ((rows > 0) & (POLICY.spread**2 * rows < rows.max())).any():
                break
        return torch.where(rows > 0, (units / self._scales).square(), math.nan)

    def _product(self, direction: Tensor) -> Tensor:
        """∇²f times the direction, or 0 where the manifold or the loss allows no such step."""
        size, objective = direction.norm(), self._objective
        try:
            with suppress(ValueError):  # There may be no nearest point.
                self._move(self._point + finite_part(self._step * direction / size), project=True)
            moved = (flatten(objective.parameters) - self._point).norm()
            if moved and math.isfinite(objective.at_trial(lambda: self._move(self._point))):
                return finite_part((self._present_gradient() - self._gradient) * (size / moved))
            return torch.zeros_like(direction)
        finally:
            self._move(self._point)

    def _present_gradient(self) -> Tensor:
        parameters = self._objective.parameters
        return flatten([torch.zeros_like(p) if p.grad is None else p.grad for p in parameters])

    def _move(self, point: Tensor, project: bool = False) -> None:
        """Through `data`, which leaves the graph of the Jacobian valid."""
        parameters = self._objective.parameters
        for p, values in zip(parameters, unflatten(point, parameters), strict=True):
            p.data.copy_(nearest_point(values, manifold_of(p), "")[0] if project else values)
