"""The units of the constraints and of the penalty, as measured near the present point."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..closure.objective import Objective
from .curvature import Curvature
from .functions import Constraints
from .jacobian import Jacobian
from .policy import POLICY
from .vectors import finite, flatten


class Scales:
    """`evaluate` gives the values of the constraints, with their graph.

    Attributes:
        gradients: For each constraint, how fast it changes with the parameters.
        terms: The size of the terms that it is made of.
        length: The size of the largest point at which it was measured.
        is_guess: Whether `length` is instead the distance to the constraints, by their slopes.
        curvature: The `common` one of `Curvature`.
        shares: Each constraint's share of it.
    """

    def __init__(
        self, constraints: Constraints, evaluate: Callable[[], Tensor], parameters: list[Tensor]
    ) -> None:
        self._constraints, self._evaluate, self._parameters = constraints, evaluate, parameters
        self._largest, self.length, self.curvature, self.is_guess = 0.0, 1.0, 1.0, False
        self._point: Tensor | None = None
        self._shifts = torch.zeros((), device="cpu")

    def has_moved(self) -> bool:
        """Whether the point is far from where the curvature was measured."""
        point = flatten(self._parameters)
        if self._point is None:
            return True
        return bool((point - self._point).norm() > POLICY.far * point.norm())

    def measure(self, objective: Objective | None = None) -> None:
        """With an `objective`, the `length` and the `curvature` too."""
        values, point = self._evaluate(), flatten(self._parameters)
        jacobian, values = Jacobian(values, self._parameters), finite(values.detach())
        norms, self.terms = map(finite, jacobian.rows())
        self.eps = max(torch.finfo(tensor.dtype).eps for tensor in (values, *self._parameters))
        self._vanishing = self.terms <= POLICY.vanishing * values.abs()
        if objective is not None:
            self._measure_length(point, finite(self._constraints.breaches(values) / norms))
        # Where a gradient vanishes, the value still tells the unit.
        gradients = torch.maximum(norms, values.abs() / self.length)
        self.gradients = torch.where(gradients > 0, gradients, 1.0)
        if objective is not None:
            self._point, self._shifts = point, torch.zeros_like(values)
            found = Curvature(objective, jacobian, self.gradients, self.length)
            self.curvature, self.shares = found.common or self.curvature, found.shares

    def note_shifts(self, shifts: Tensor) -> None:
        self._shifts = shifts.maximum(self._shifts.to(shifts))

    @property
    def tolerances(self) -> Tensor:
        """For each constraint, the largest residual that counts as zero.

        Where the terms vanish with their sum, as for x ≥ 0, the size to compare with is how far
        the loss has pushed against the constraint. If it has not, only a floor is left.
        """
        whole = self.length * self.gradients
        sizes = torch.where(self._vanishing, self._shifts.minimum(whole), 0.0).maximum(self.terms)
        share = max(POLICY.tolerance, POLICY.rounding * self.eps)
        return (share * sizes).maximum(self.eps**2 * whole)

    def _measure_length(self, point: Tensor, distances: Tensor) -> None:
        self._largest = max(self._largest, float(point.norm()))
        # A start at or near 0 says nothing of the answer's size.
        guesses = distances.tolist() if self._point is None else []
        self.length = max([self._largest, *guesses]) or 1.0
        self.is_guess = self._largest < POLICY.far * self.length
