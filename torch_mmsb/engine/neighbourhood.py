"""Measurements of the loss around the accepted point x, for a run that has stalled.

They are rare, so they are written once, for one problem and for many, with no regard for speed.
The last axis of a tensor holds a problem's coordinates.
"""

import math
from abc import ABC, abstractmethod
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays.numbers import Flag, Number
from ..arrays.ops import TorchOps, as_torch
from ..closure.objective import BudgetSpent, Objective
from ..preconditioners.secant import learned_capacity
from .product import Product

NEAR_ULPS = 256  # A step of this many rounding errors has a clear effect, and is still short.
NEWTON_STEPS = 20


def dot(a: Tensor, b: Tensor) -> Number:
    return TorchOps.numbers(torch.linalg.vecdot(a, b))


def times(factor: Number, rows: Tensor) -> Tensor:
    return TorchOps.like(factor, rows)[..., None] * rows


def unit(rows: Tensor) -> Tensor:
    rows = rows / rows.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
    return rows / rows.norm(dim=-1, keepdim=True).clamp_min(1)


class Neighbourhood(ABC):
    longest_step: float

    @abstractmethod
    def gradient(self) -> Tensor:
        """g."""

    @abstractmethod
    def entries(self) -> Tensor:
        """Those of x, in the order of a row."""

    @abstractmethod
    def covector(self, trial: bool) -> Tensor:
        """g, or the gradient from the last evaluation, in the form that pairs with a direction."""

    @abstractmethod
    def aim(self, row: Tensor) -> tuple[Number, Number]:
        """Set the unit direction u along the projection v of the row. Returns ⟨g, v⟩ and ‖v‖."""

    @abstractmethod
    def direction(self) -> Tensor:
        """u."""

    @abstractmethod
    def extent(self) -> Number:
        """The t at which the coordinates that u moves have changed by their own size."""

    @abstractmethod
    def slope_terms(self) -> Number:
        """Σ|Gᵢuᵢ| at the last trial: the size of the terms that cancel in a slope."""

    @abstractmethod
    def at(self, step: Number) -> tuple[Number, Number]:
        """The loss and the slope at R(x, step·u), where the parameters stay. NaN if undefined."""

    @abstractmethod
    def at_rest(self) -> Number:
        """The loss at x, evaluated anew."""

    def agree(self, numbers: Any) -> Any:
        """Numbers on which a decision rests, made the same on all ranks."""
        return numbers

    def _weights(self, relative: Flag) -> Tensor | float:
        """Turns a gradient into the steepest direction among relative changes of the entries."""
        if not np.any(relative):
            return 1.0
        squares = unit(self.entries()).square()
        return times(relative, squares) + times(~relative, torch.ones_like(squares))

    def aim_downhill(self, relative: Flag = False) -> Number:
        """Set u along −g, and return the size of the parameters along it."""
        self.aim(-unit(self._weights(relative) * self.gradient()))
        return self.extent()

    def _distance(self, a: Tensor, b: Tensor) -> Number:
        """‖a − b‖ as a share of ‖g‖."""
        g = self.covector(False)
        size = g.abs().amax(-1, keepdim=True)
        ratio = ((a - b) / size).norm(dim=-1) / (g / size).norm(dim=-1)
        return self.agree(TorchOps.numbers(ratio))

    def repeat(self) -> tuple[Number, Number]:
        """The loss at x once more, and the change of the gradient as a share of it."""
        loss = self.at_rest()
        return loss, self._distance(self.covector(True), self.covector(False))

    def sample(self, steps: list[Number]) -> tuple[Number, Number]:
        """The losses at these steps, and the changes of the gradient between them as shares."""
        losses, changes, last = [], [], None
        for step in steps:
            losses.append(self.at(step)[0])
            gradient = self.covector(True)
            if last is not None:
                changes.append(self._distance(gradient, last))
            last = gradient
        defined = np.array([np.isfinite(a + b) for a, b in pairwise(losses)])
        return np.array(losses), np.where(defined, changes, math.nan)

    def newton_step(
        self, wanted: Number, eps: float, going: Flag, relative: Flag
    ) -> tuple[Tensor, Number]:
        """A step towards the minimum of the quadratic model, and the decrease that it promises.

        The rounding of a stiff direction can drown the true gradient in all others. Conjugate
        directions see past that, if each gets its curvature from a step far longer than rounding.
        Each starts from the model's gradient, scaled by the diagonal that the earlier ones suggest.
        """
        g = self.covector(False)
        size = TorchOps.numbers(g.abs().amax(-1))
        g = times(1 / size, g)  # The model is that of the loss over this size.
        residual, step, gain = g, torch.zeros_like(g), np.zeros_like(size)
        moved, changed = torch.zeros_like(g), torch.zeros_like(g)
        past: list[tuple[Tensor, Tensor]] = []
        weights = self._weights(relative)
        for _ in range(min(NEWTON_STEPS, 2 * g.shape[-1])):
            diagonal = ((moved + 1e-30) / (changed + eps * eps * moved + 1e-30)).sqrt()
            row = -unit(residual * weights * diagonal ** TorchOps.like(~relative, g)[..., None])
            for direction, image in past:
                row = row - times(dot(row, image), direction)
            self.aim(unit(row))
            u, extent = self.direction().clone(), self.extent()
            slope = self.agree(dot(residual, u))
            length = np.fmin(16 * wanted / abs(slope * size), 0.03 * np.maximum(extent, 1.0))
            length = np.where(going, np.maximum(length, NEAR_ULPS * eps * extent), 0.0)
            loss = self.at(length)[0]
            image = times(1 / length, times(1 / size, self.covector(True)) - g)
            curvature = self.agree(dot(u, image))
            # Without curvature the loss falls at least as far as this trial has gone.
            curvature = np.where(curvature > 0, curvature, abs(slope) / length)
            going = going & np.isfinite(loss + curvature) & (curvature > 0)
            if not np.any(going):
                break
            u, image = (times(going, rows.nan_to_num(0, 0, 0)) for rows in (u, image))
            along = np.where(going, -slope / curvature, 0.0)
            step, residual = step + times(along, u), residual + times(along, image)
            gain = gain - np.where(going, along * slope * size / 2, 0.0)
            moved, changed = moved + u.square(), changed + unit(image).square()
            past.append((u, times(np.where(going, 1 / curvature, 0.0), image)))
            past = past[-min(learned_capacity(g.shape[-1]), g.shape[-1] - 1) :][: g.shape[-1] - 1]
        return step, gain


class ProductNeighbourhood(Neighbourhood):
    """That of one problem. If `patient`, a trial beyond `max_eval` is NaN, and no `BudgetSpent`."""

    def __init__(self, product: Product, objective: Objective) -> None:
        self._product, self._objective = product, objective
        self.longest_step = product.longest_step
        self.patient = False

    def agree(self, numbers: Any) -> Any:
        return np.array(self._objective.agree(np.asarray(numbers).tolist()), np.float64)

    def gradient(self) -> Tensor:
        return as_torch(self._product.rows()[0])

    def entries(self) -> Tensor:
        return as_torch(self._product.flat.entries())

    def covector(self, trial: bool) -> Tensor:
        flat = self._product.flat
        if trial:
            return as_torch(flat.covectors(flat.read_gradient()[None], at_trial=True)[0])
        return as_torch(flat.covectors(self._product.rows()[:1])[0])

    def aim(self, row: Tensor) -> tuple[Number, Number]:
        slope, norm = self.agree(self._product.aim_along(self._product.flat.ops.view(row)))
        return slope, norm

    def direction(self) -> Tensor:
        return as_torch(self._product.flat.direction())

    def extent(self) -> Number:
        return self.agree(self._product.extent())

    def slope_terms(self) -> Number:
        return self.agree(self._product.slope_terms())

    def _affords(self) -> bool:
        if self._objective.spent and not self.patient:
            raise BudgetSpent
        return not self._objective.spent

    def at(self, step: Number) -> tuple[Number, Number]:
        product, objective = self._product, self._objective
        if not (self._affords() and step < math.inf and objective.agree(product.move(float(step)))):
            return math.nan, math.nan
        loss = objective.at_trial(product.undo)
        return loss, objective.agree(product.slope()) if math.isfinite(loss) else math.nan

    def at_rest(self) -> Number:
        self.retreat()
        return self._objective.evaluate() if self._affords() else math.nan

    def retreat(self) -> None:
        """Back to x, where the gradients of a trial do not belong."""
        self._product.undo()
        self._objective.clear_gradients()
