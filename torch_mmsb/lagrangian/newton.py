"""Finishes a slow run by sequential quadratic programming, where the Lagrangian is convex.

With the multipliers as further parameters, one measured Hessian of f + λᵀc holds the curvature H,
the Jacobian J and the values c, all in float64. Each step minimizes gᵀd + ½dᵀHd under the
linearized constraints. Unlike a penalty, that depends on no unit and on no rounding of float32.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from ..arrays.ops import TorchOps
from ..closure.objective import Objective
from ..closure.snapshot import Snapshot
from ..curvature.axes import RESOLVED, conjugate_axes
from ..curvature.meter import Meter
from ..curvature.model import Model
from ..stopping.convergence import TOLERANCES
from .functions import Constraints
from .vectors import assign, flatten, nearest_points

MOST_STEPS = 12  # Newton's method needs about six from a point that is right to one digit.


class _Step(NamedTuple):
    change: np.ndarray  # Of the entries.
    multipliers: np.ndarray
    energy: float  # dᵀHd
    negligible: float  # The energy of a change that is too small to count.


class Newton:
    """`sign` is −1 if the loss is maximized. `calls` counts the calls of the loss."""

    def __init__(
        self,
        loss_fn: Callable[[], Any],
        constraints: Constraints,
        parameters: list[Tensor],
        sign: float,
        multipliers: Tensor,
        max_eval: int | None,
    ) -> None:
        self._parameters, self._multipliers = parameters, multipliers.clone().requires_grad_()
        self._is_equality = constraints.flags("equalities", multipliers).cpu().numpy()

        def lagrangian() -> Tensor:
            return sign * loss_fn() + (self._multipliers * constraints()).sum()

        self.objective = Objective(lagrangian, [*parameters, self._multipliers], max_eval)
        self._meter = Meter(self.objective, self.objective.parameters)
        self.is_too_large = self._meter.is_too_large

    @np.errstate(all="ignore")
    def solve(self) -> Tensor | None:
        """Move to a strict local minimum and return its multipliers, or else stay."""
        start, is_solved = Snapshot(self._parameters), False
        try:
            is_solved = self._converges()
        finally:
            if not is_solved:
                start.restore()
        return self._multipliers.detach() if is_solved else None

    def _converges(self) -> bool:
        if self.objective.calls_left < 4:
            return False
        self.objective.evaluate()
        for count in range(MOST_STEPS):
            if self.objective.calls_left < 5:  # A measurement may take so many.
                return False
            model = self._meter.measure(np.zeros(1, int), 0.0, False)
            if model is None or (step := self._step(model)) is None:
                return False
            point = flatten(self._parameters)
            try:
                target = point + TorchOps.like(step.change, point)
                assign(self._parameters, flatten(nearest_points(target, self._parameters)))
            except ValueError:  # The target has no nearest point.
                return False
            self._multipliers.copy_(torch.from_numpy(step.multipliers))
            # The first Hessian has other multipliers, so it proves nothing.
            if count and step.energy <= step.negligible:
                return True
        return False

    def _step(self, model: Model) -> _Step | None:
        """The solution of the quadratic program, or `None` if it has no unique one."""
        count, matrix = len(self._is_equality), model.matrix[0]
        size, directions = len(matrix) - count, model.directions[0]
        hessian, jacobian, values = (
            matrix[:size, :size],
            matrix[size:, :size],
            model.slope[0, size:],
        )
        moves = directions[:size].any(-1)
        axes, curvatures = conjugate_axes(hessian[None], np.zeros((1, size)), moves[None])
        if not ((curvatures > RESOLVED).all() and hessian.diagonal()[moves].all()):
            return None
        root = axes[0] / np.sqrt(curvatures[0])[:, None]  # H⁻¹ = RᵀR
        slope = model.slope[0, :size] - TorchOps.numbers(self._multipliers.detach()) @ jacobian
        # Each row and limit says that row·d ≤ limit. An equality takes two, and so does a box.
        above, below = (np.isfinite(room[0, :size]) for room in (model.above, model.below))
        identity, both = np.eye(size), self._is_equality
        rows = np.vstack([jacobian, -jacobian[both], identity[above], -identity[below]])
        limits = [
            -values,
            values[both],
            model.above[0, :size][above],
            -model.below[0, :size][below],
        ]
        free = -root @ slope
        if (found := _nearest(rows @ root.T, np.concatenate(limits), free)) is None:
            return None
        step, forces = found
        multipliers = forces[:count].copy()
        multipliers[both] -= forces[count : count + both.sum()]
        terms = hessian.diagonal() @ model.sizes()[0, :size] ** 2 + free @ free
        change = step @ root @ directions[:size, : directions.shape[1] - count]
        return _Step(
            change, multipliers, step @ step, max(self._meter.eps, TOLERANCES.distance) ** 2 * terms
        )


def _nearest(
    rows: np.ndarray, limits: np.ndarray, target: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The point z nearest to the target with rows·z ≤ limits, and its multipliers, if there is one.

    This is Lawson and Hanson's reduction of that problem to non-negative least squares.
    """
    norms = np.linalg.norm(rows, axis=1)
    norms[norms == 0] = 1.0
    excess = (rows @ target - limits) / norms
    if (unit := excess.max(initial=0.0)) == 0:
        return target, np.zeros(len(rows))
    system, last = np.vstack([-rows.T / norms, excess / unit]), np.eye(len(target) + 1)[-1]
    try:
        weights, distance = nnls(system, last, maxiter=10 * len(rows))
    except (RuntimeError, ValueError):
        return None
    if not distance > 1e-7:  # The constraints contradict each other.
        return None
    multipliers = weights * unit / distance**2 / norms
    point, active = target - multipliers @ rows, weights > 0
    # Where rows are nearly parallel, that sum loses digits.
    misses = (rows[active] @ point - limits[active]) / norms[active]
    return point - np.linalg.lstsq(rows[active] / norms[active, None], misses)[0], multipliers
