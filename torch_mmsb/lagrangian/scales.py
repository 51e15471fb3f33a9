"""The units of the constraints and of the penalty, as measured near the present point."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..arrays.noise import SEED, normal_like
from ..arrays.rows import finite_part
from ..closure.objective import Objective
from .curvature import curvature_along
from .functions import Constraints
from .jacobian import Jacobian, entry_sizes
from .vectors import assign, flatten, gradient_of

# The largest residual that counts as zero is TOLERANCE times the size of the constraint's terms,
# and at least ROUNDING times their rounding error.
TOLERANCE, ROUNDING = 1e-9, 8.0
# If a constraint's terms are at most this multiple of their sum, they are taken to go to zero with
# it, as for x ≥ 0.
VANISHING = 4.0
# The random steps that measure a constraint's rounding error. One step may miss it, and symplectic
# frames then take twice the calls or fail.
FLAT_PROBES = 3
FAR = 0.3  # The scales are measured again once the point has moved by this share of its size.
# The curvature that stands in for an L1 term, as a share of its slope divided by the size of its
# entries. Without it, a median regression takes a third more calls.
L1_CURVATURE = 0.03
# The entries of an L1 term count as at least this share of their largest mean. Without it, a lasso
# whose answer is all zeros takes three times the calls.
LEAST_L1 = 1e-3


class Scales:
    """Measures the scales. `evaluate` returns the values of the constraints, with their graph.

    Attributes:
        gradients: For each constraint, how fast it changes with the parameters.
        terms: For each constraint, the size of the terms that it is a sum of.
        is_vanishing: Whether those terms go to zero with their sum, as for x ≥ 0.
        is_stationary: Whether a constraint's gradient is negligible compared with its value.
        length: The largest norm of the points at which the curvature was measured. At first it is
            at least a linear estimate of the distance to the constraints.
        curvature: The loss's curvature along a random direction across the constraints.
        shares: Each constraint's share of that curvature, which is 1 unless there are `units`.
        units: Those of `measure_units`. If they are set, they give `curvature` and `shares`.
    """

    def __init__(
        self, constraints: Constraints, evaluate: Callable[[], Tensor], parameters: list[Tensor]
    ) -> None:
        self._constraints, self._evaluate, self._parameters = constraints, evaluate, parameters
        self._largest, self.length, self.curvature = 0.0, 1.0, 1.0
        self._point: Tensor | None = None
        self._least_l1 = 0.0
        self.units: Tensor | None = None
        self.shares: Tensor | float = 1.0
        self._shifts = self._bends = torch.zeros((), device="cpu")

    def forget(self) -> None:
        """Let the curvature be measured anew."""
        self._point = None

    def has_moved(self) -> bool:
        """Whether the point is far from where the curvature was measured."""
        point = flatten(self._parameters)
        if self._point is None:
            return True
        return bool((point - self._point).norm() > FAR * point.norm())

    def measure(self, objective: Objective | None = None) -> None:
        """Measure the constraints. With an `objective`, update `length` and `curvature` too."""
        values, point = self._evaluate(), flatten(self._parameters)
        jacobian, values = Jacobian(values, self._parameters), finite_part(values.detach())
        norms, self.terms = map(finite_part, jacobian.rows())
        self.eps = max(torch.finfo(tensor.dtype).eps for tensor in (values, *self._parameters))
        if objective is not None:
            self._measure_length(point, values, norms)
        self.is_stationary = self.length * norms <= self.eps**0.5 * values.abs()
        norms = self._cover_flat(point, values, norms)
        is_l1 = self._constraints.flags("l1", values)
        size = float(finite_part(values[is_l1].abs().mean()))
        self._least_l1 = max(self._least_l1, LEAST_L1 * size)
        self._l1_sizes = is_l1 * values.new_tensor(max(size, self._least_l1))
        self.is_vanishing = self.terms <= VANISHING * values.abs()
        # Where a gradient vanishes, the value still tells the unit.
        gradients = torch.maximum(norms, values.abs() / self.length)
        self.gradients = torch.where(gradients > 0, gradients, 1.0)
        if objective is not None:
            self._point, self._shifts = point, torch.zeros_like(values)
            found = curvature_along(objective, jacobian.across(self.gradients), self.length)
            self.curvature = max(found, self._curvature_of_l1(values)) or self.curvature
        if objective is not None and self.units is not None:
            stiffness = (self.gradients / jacobian.rows(self.units).norms).square()
            self.curvature = float(finite_part(stiffness).max()) or self.curvature
            self.shares = (stiffness / self.curvature).nan_to_num(1.0, 1.0)

    def _curvature_of_l1(self, values: Tensor) -> float:
        """The curvature of a parabola that smooths the L1 term's kink over the entries' size."""
        rows = self._constraints.rows("l1")
        gradients, sizes = self.gradients[rows], values[rows].abs().clamp_min(self._least_l1)
        return L1_CURVATURE * float(finite_part(gradients.sum() / (sizes / gradients).sum()))

    def norms(self, residuals: Tensor, grad_norm: float) -> tuple[float, float]:
        """The distance that the residuals stand for, and the norm of the last call's gradient.

        Both are measured in `units`, if there are any.
        """
        distances = residuals / self.gradients
        if self.units is None:
            return float(distances.norm()), grad_norm
        distance = (distances * self.shares**0.5).norm()
        return float(distance), float((gradient_of(self._parameters) * self.units).norm())

    def nearly_hold(self) -> bool:
        """Whether the constraints are within a thousandth of the point's size. It sets no scale."""
        values = self._evaluate()
        norms = Jacobian(values, self._parameters).rows().norms
        reach = 1e-3 * float(flatten(self._parameters).cpu().double().norm())
        return bool((self._constraints.breaches(values.detach()) <= reach * norms).all())

    def rounding(self, rows: Tensor) -> float:
        """The largest rounding error of these constraints, as a share of the point's size."""
        sizes = (self.terms / self.gradients)[rows]
        return self.eps * float(sizes.max()) / self.length if len(sizes) else 0.0

    def note_shifts(self, shifts: Tensor) -> None:
        self._shifts = shifts.maximum(self._shifts.to(shifts))

    @property
    def tolerance(self) -> float:
        return max(TOLERANCE, ROUNDING * self.eps)

    @property
    def tolerances(self) -> Tensor:
        """For each constraint, the largest residual that counts as zero.

        A residual is compared with the size of the constraint's terms. Where the terms vanish with
        their sum, as for x ≥ 0, it is compared with the largest shift |λ|/w, which shows how hard
        the loss has pushed against the constraint. If there was none, only a tiny floor is left. An
        entry of the L1 term is compared with the other entries.
        """
        whole = self.length * self.gradients
        sizes = torch.where(self.is_vanishing, self._shifts.minimum(whole), 0.0).maximum(self.terms)
        sizes = sizes.maximum(self._l1_sizes)
        return (self.tolerance * sizes).maximum(self.eps**2 * whole)

    def _cover_flat(self, point: Tensor, values: Tensor, norms: Tensor) -> Tensor:
        """The norms of the gradients, with a substitute wherever a norm is only rounding error.

        A constraint may hold everywhere, or have no gradient at this point. Its second differences
        over a step of √ε show ε times the size of its terms in either case: as rounding in the
        first, and as curvature in the second.
        """
        sizes = flatten(list(map(entry_sizes, self._parameters)))
        sizes = sizes if point.any() else sizes + self.length
        generator, bends = torch.Generator("cpu").manual_seed(SEED), self._bends.to(values)
        try:
            for _ in range(FLAT_PROBES):
                step = self.eps**0.5 * sizes * normal_like(point, generator)
                ahead, behind = (self._values_at(point + d) - values for d in (step, -step))
                bends = bends.maximum(finite_part(ahead + behind).abs())
        finally:
            assign(self._parameters, point)
        is_flat = bends > self.eps**0.5 * self.length * norms.maximum(values.abs() / self.length)
        self._bends = bends * is_flat  # The next probes may miss this rounding.
        self.terms = torch.where(is_flat, self.terms.maximum(bends / self.eps), self.terms)
        return torch.where(is_flat, self.terms / self.length, norms)

    def _values_at(self, point: Tensor) -> Tensor:
        assign(self._parameters, point)
        return self._evaluate().detach()

    def _measure_length(self, point: Tensor, values: Tensor, norms: Tensor) -> None:
        self._largest, guesses = max(self._largest, float(point.norm())), []
        if self._point is None:  # A start at or near 0 says nothing of the answer's size.
            distances = self._constraints.breaches(values) / norms
            rows = self._constraints.rows("l1")
            typical = values[rows].norm() / norms[rows].norm()
            guesses = [*finite_part(distances).tolist(), float(finite_part(typical))]
        self.length = max([self._largest, *guesses]) or 1.0
