"""A quadratic model of the loss around a point, from preconditioned conjugate gradients.

Each direction u costs one call of the closure: the change of the gradient over a short step along
it gives the product Hu. The directions are conjugate, so their curvatures ⟨u, Hu⟩ are the pivots
of the Lanczos matrix. One of them is negative exactly if H has negative curvature in their span.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays.numbers import Flag, Number, anyone, magnitude
from ..arrays.ops import Array
from ..arrays.rows import finite_part, times
from .neighbourhood import Neighbourhood


@dataclass(frozen=True)
class CurvaturePolicy:
    # Earlier directions are kept up to this many entries in all, so that a small problem's
    # directions stay conjugate in spite of rounding. A large problem keeps only the last one.
    kept_entries: int = 2**16
    # A finite difference is repeated if its step was too long or too short by more than this
    # factor.
    misfit: float = 100.0
    # The relative residual at which the solve for the Newton step stops. It is small because the
    # gradient's rounding error in stiff directions can hide a far smaller component in flat ones.
    gradient_tolerance: float = 1e-6
    # The solve from a random vector stops at a relative residual of this number over √n. About 1/√n
    # of that vector lies along any direction of negative curvature, and that part of the residual
    # never falls. So this number is roughly the chance of missing such a direction, given enough
    # calls.
    noise_tolerance: float = 0.01
    # The longest step of a finite difference, as a share of the parameters' size. A size below 1
    # counts as 1.
    longest: float = 0.03


POLICY = CurvaturePolicy()


class Exploration(NamedTuple):
    """How a run of conjugate gradients has ended."""

    calls: Number
    residual: Number  # The smallest residual that was reached, as a share of the first.
    curvature: Number  # The negative curvature that was found, or 0 if there was none.
    direction: Array  # The direction of that negative curvature.

    @property
    def is_bent(self) -> Flag:
        return self.curvature < 0


class QuadraticModel:
    """The quadratic model in the span of the directions that have been explored so far.

    Args:
        precondition: Maps covectors to vectors, approximately as the inverse Hessian does.
        energy: The change of the loss to aim for in the step that measures a Hessian product.
        stiffness: A guess of the curvature in the metric of the preconditioner.

    Attributes:
        step: The Newton step.
        gain: The decrease that the model predicts for the Newton step.
    """

    def __init__(
        self,
        around: Neighbourhood,
        precondition: Callable[[Array], Array],
        energy: Number,
        stiffness: Number,
    ) -> None:
        self._around, self._precondition = around, precondition
        self._energy, self._stiffness = energy, stiffness
        self._gradient = self._residual = around.covector(trial=False)
        self._shortest = around.grain ** (2 / 3)
        self._past: list[tuple[Array, Array]] = []  # Each u, with Hu/⟨u, Hu⟩.
        self._kept = min(max(1, POLICY.kept_entries // around.columns), around.columns - 1)
        self.step = around.ops.xp.zeros_like(self._gradient)
        self.gain: Number = np.zeros(self.step.shape[:-1])

    def from_gradient(self, going: Flag, calls: Number) -> Exploration:
        """Run conjugate gradients from the gradient, to find the Newton step."""
        return self._explore(self._residual, going, calls, POLICY.gradient_tolerance)

    def from_noise(self, going: Flag, calls: Number) -> Exploration:
        """Run conjugate gradients from a random covector.

        This reaches directions in which the gradient has no component.
        """
        around = self._around
        # Dividing by the roots of these sizes makes the noise roughly white in the metric of the
        # preconditioner.
        sizes = sum(abs(around.unit(self._precondition(1.0 * around.random_row()))) for _ in "ab")
        residual = start = around.confined(finite_part(around.random_row() / sizes**0.5))
        for u, image in self._past:
            residual = residual - times(around.dot(residual, u), image)
        # If the earlier directions span the whole space, the residual holds only their errors.
        going = going & (around.size(residual) > POLICY.gradient_tolerance * around.size(start))
        return self._explore(residual, going, calls, POLICY.noise_tolerance / around.columns**0.5)

    def _explore(
        self, residual: Array, going: Flag, calls: Number, tolerance: float
    ) -> Exploration:
        """Go on until the residual has fallen by the tolerance, or the curvature is negative."""
        around, first = self._around, None
        used: Number = 0
        least: Number = np.inf
        negative = np.zeros(np.shape(going))
        bend = around.ops.xp.zeros_like(residual[..., :1])
        while anyone(going := going & (used < calls)):
            size = around.size(residual)
            row = -self._precondition(finite_part(times(1 / size, residual)))
            # The residual's norm in the preconditioner's metric.
            norm = np.sqrt(size * magnitude(around.dot(residual, row)))
            first = norm if first is None else first
            least = np.where(going, np.fmin(least, np.nan_to_num(norm / first)), least)
            for u, image in self._past:
                row = row - times(around.dot(row, image), u)
            length = around.size(row)
            length = length * around.aim(finite_part(times(1 / length, row)))[1]
            if not anyone(going := going & (least > tolerance) & (length > 0)):
                break
            metric, used = (norm / size / length) ** 2, used + going
            change, curvature = self._measure(going, self._stiffness * metric)
            # Entries that are unused or held on a bound must neither move nor stay in the residual.
            change = finite_part(change)
            u = finite_part(around.direction()) * (change != 0)
            if anyone(bent := going & (curvature < 0)):
                negative = np.where(bent, curvature, negative)
                bend = bend + times(bent, u)
            going = going & (curvature > 0)
            self._stiffness = np.where(going, curvature / metric, self._stiffness)
            u, image = self._add(going, u, change, curvature)
            residual = (residual - times(around.dot(residual, u), image)) * (change != 0)
        return Exploration(used, least, negative, bend)

    def _measure(self, going: Flag, guess: Number) -> tuple[Array, Number]:
        """The change of the gradient over a short step along u, and the curvature along u.

        `guess` is an estimate of that curvature, which sets the length of the first step.
        """
        around = self._around
        extent, u = around.extent(), around.direction()
        longest = POLICY.longest * np.maximum(extent, 1.0)

        def step_for(curvature: Number) -> Number:
            step = np.maximum(
                np.sqrt(2 * self._energy / magnitude(curvature)), self._shortest * extent
            )
            return np.where(step > 0, np.minimum(step, longest), 1e-3 * longest)

        step = step_for(guess)
        for _ in range(3):
            loss = around.at(np.where(going, step, 0.0))[0]
            change = around.covector(trial=True) - self._gradient
            curvature = np.where(np.isfinite(loss), around.dot(change, u) / step, np.nan)
            better = np.where(np.isnan(curvature), step / POLICY.misfit**2, step_for(curvature))
            misfit = going & (np.maximum(better / step, step / better) > POLICY.misfit)
            if not anyone(misfit):
                break
            step = np.where(misfit, better, step)
        return change, curvature

    def _add(self, going: Flag, u: Array, change: Array, curvature: Number) -> tuple[Array, Array]:
        """Add a direction to the model. Returns u and Hu/⟨u, Hu⟩, or zeros where not `going`."""
        around = self._around
        u = times(going, u)
        image = finite_part(times(np.where(going, 1 / around.dot(change, u), 0.0), change))
        slope = around.dot(self._residual, u)
        length = np.where(going, -slope / curvature, 0.0)
        self.step, self.gain = self.step + times(length, u), self.gain - length * slope / 2
        self._residual = self._residual - times(slope, image)
        self._past = [*self._past, (u, image)][max(0, len(self._past) + 1 - self._kept) :]
        return u, image
