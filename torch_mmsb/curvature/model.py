"""The quadratic model of the loss at a point: its Newton step, and a preconditioner.

The first axis of each array counts the problems. All are in float64 on the CPU.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .axes import RESOLVED, Axes, conjugate_axes, diagonal_of

# A slope below this share of the terms that make it up is rounding error.
ROUNDED_SLOPE = 1e-14
# So may a row of the Hessian be, below this share of the largest. A batch norm leaves up to 1e-14.
FAINT = 1e-12
# A second measurement along the first one's axes resolves curvatures down to about this.
RESOLVED_AT_LAST = 1e-24
# Where the loss bends down, a change of the entries by their own size must cost at least this
# multiple of what the step gains. Without that, an atom on which little force acts is flung off a
# third of all Lennard-Jones clusters. With 2, the fit `wine` takes a tenth more calls.
RESTRAINT = 1.0
BENT = 1e-3  # Near a minimum, the negative curvature that a symmetry shows is far weaker than this.
MOST_FACES = 30  # The Newton step stops after so many changes of the entries that it holds.


class Newton(NamedTuple):
    """The step to the model's minimum within the bounds, in the coordinates of the basis."""

    step: np.ndarray
    gain: np.ndarray  # The decrease that the model predicts.
    axes: Axes  # Those of the face on which the step ends.


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


@dataclass
class Model:
    """The attributes of a `Basis`, with the loss and its derivatives along its directions.

    Attributes:
        is_valid: Flags the problems whose derivatives are finite. The others have stand-ins.
        point: The entries of all parameters.
        level: The most that a step along one axis is believed to gain.
        remeasure: Returns the matrix along given rows of coordinates, from a further call.
    """

    is_valid: np.ndarray
    loss: np.ndarray
    slope: np.ndarray
    matrix: np.ndarray
    point: np.ndarray
    directions: np.ndarray
    is_entry: np.ndarray
    below: np.ndarray
    above: np.ndarray
    level: np.ndarray
    remeasure: Callable[[np.ndarray], np.ndarray]

    def sizes(self) -> np.ndarray:
        """The multiple of each direction that changes the entries it moves by their own size."""
        lengths = np.einsum("bij,bij->bi", self.directions, self.directions)
        return np.nan_to_num(apply(abs(self.directions), abs(self.point)) / lengths)

    def energies(self) -> tuple[np.ndarray, np.ndarray]:
        """Σ Aᵢᵢxᵢ² and xᵀAx: the size of the terms in a prediction, and that of their sum."""
        terms = abs(diagonal_of(self.matrix)) * self.sizes() ** 2
        x = apply(self.directions, self.point) * self.is_entry
        return terms.sum(-1), abs(np.vecdot(x, apply(self.matrix, x))) + terms @ ~self.is_entry

    def is_faint(self) -> np.ndarray:
        """Flag the entries whose derivatives are not zero, but as small as rounding errors.

        Such an entry either has a huge unit, or no effect, as a bias before a batch norm.
        """
        sizes, curvatures = self.sizes(), abs(diagonal_of(self.matrix))
        scale = np.maximum(abs(self.loss), (curvatures * sizes**2).max(-1, initial=0))
        reach, least = np.maximum(sizes, 1), FAINT * scale[:, None]
        if not (is_faint := np.maximum(curvatures * reach, abs(self.slope)) * reach < least).any():
            return is_faint
        largest = np.maximum((abs(self.matrix) * reach[:, None]).max(-1), abs(self.slope))
        return (largest * reach < least) & (largest > 0)

    def drop(self, flags: np.ndarray) -> None:
        """Take these directions out of the model."""
        self.slope[flags] = self.directions[flags] = 0.0
        self.matrix[flags[:, None] | flags[..., None]] = 0.0

    def is_dead(self) -> np.ndarray:
        """Flag the directions in which the loss has neither slope nor curvature."""
        return (self.slope == 0) & ~self.matrix.any(-1) & self.directions.any(-1)

    def _is_held(self) -> np.ndarray:
        return (self.below == 0) & (self.slope > 0) | (self.above == 0) & (self.slope < 0)

    def axes(self, free: np.ndarray, slope: np.ndarray) -> Axes:
        """The axes of a face. They are measured again if this slope needs more of their digits."""
        first = conjugate_axes(self.matrix, slope**2 / self.level[:, None], free)
        is_flat = abs(first.values) < RESOLVED
        if not is_flat.any():
            return first
        if not (again := np.asarray((is_flat & ~self._is_idle(first, slope)).any(-1))).any():
            return first
        matrix, moves = self.remeasure(first.vectors), np.asarray(first.vectors.any(-1))
        again &= np.isfinite(matrix).all((-2, -1))
        least = np.full_like(slope, RESOLVED_AT_LAST)
        turn, values = conjugate_axes(matrix[again], least[again], moves[again])
        lengths = np.linalg.norm(turn, axis=-1)
        lengths[lengths == 0] = 1.0
        first.vectors[again] = turn / lengths[..., None] @ first.vectors[again]
        first.values[again] = values / lengths**2
        return first

    def _is_idle(self, axes: Axes, slope: np.ndarray) -> np.ndarray:
        """Flag the axes whose curvature and slope are both rounding error, as under a symmetry."""
        slopes, sizes = apply(axes.vectors, slope), abs(axes.values)
        is_flat = sizes < RESOLVED
        steps = np.where(is_flat, 0.0, slopes / sizes)
        terms = np.sqrt(abs(self.loss)) + np.linalg.norm(steps, axis=-1)
        return is_flat & (abs(slopes) <= ROUNDED_SLOPE * terms[:, None])

    def _stiffness(self, axes: Axes, slope: np.ndarray) -> np.ndarray:
        """A positive curvature for each axis, which is infinite for an idle one."""
        lowest = axes.values.min(-1, keepdims=True)
        values = np.where(axes.values > 0, axes.values, -lowest)
        values = np.maximum(values, apply(axes.vectors, slope) ** 2 / (2 * self.level[:, None]))
        return np.where(self._is_idle(axes, slope) | (values == 0), np.inf, values)

    def newton(self) -> Newton:
        """This is a primal active-set method, in which every pass lowers the model."""
        step, gain, slope = np.zeros_like(self.slope), np.zeros_like(self.loss), self.slope
        is_pinned = self.below == self.above
        held, may_leave = self._is_held() | is_pinned, ~is_pinned
        for _ in range(MOST_FACES):
            axes = self.axes(~held, slope)
            slopes = apply(axes.vectors, slope)
            change = apply(axes.vectors.mT, -slopes / self._stiffness(axes, slope))
            room = np.where(change > 0, self.above, self.below) - step
            shares = np.where(change != 0, np.maximum(room / change, 0.0), np.inf)
            share = np.minimum(shares.min(-1), 1.0)
            gain -= np.vecdot(slope, change) * share * (1 - share / 2)
            stops = shares <= share[:, None]
            step = step + np.where(stops, room, share[:, None] * change)
            slope = self.slope + apply(self.matrix, step)
            pull = np.where(self.above - step < step - self.below, slope, -slope)
            leaves = held & may_leave & (pull > 0) & (share == 1)[:, None]
            if not (stops | leaves).any():
                break
            held, may_leave = held & ~leaves | stops, may_leave & ~leaves
        return Newton(step, gain, axes)

    def _damped(self, axes: Axes) -> np.ndarray:
        lowest = axes.values.min(-1, keepdims=True)
        return self._stiffness(axes, self.slope) + np.where(lowest < -RESOLVED, -lowest, 0.0)

    def _restraint(self, axes: Axes) -> np.ndarray:
        """The least curvature by which each plain entry is damped.

        Damping by the diagonal alone would let an entry with little effect go anywhere.
        """
        if not (is_bent := axes.values.min(-1) < -BENT).any():
            return np.zeros_like(self.slope)
        gain = (apply(axes.vectors, self.slope) ** 2 / self._damped(axes)).sum(-1)
        least = np.nan_to_num(RESTRAINT * gain / np.mean(self.point**2, -1), posinf=0.0)
        return (least * is_bent)[:, None] * self.is_entry

    def root(self) -> np.ndarray:
        """Rows R of coordinates for which RᵀR serves as the inverse Hessian.

        An indefinite matrix is damped by its most negative value, as in Levenberg's method. Its
        entries on a bound are then cut off from the others, which they would mislead.
        """
        free = np.ones(self.slope.shape, bool)
        axes, held = self.axes(free, self.slope), self._is_held()
        held &= (axes.values < RESOLVED).any(-1, keepdims=True)
        restraint = self._restraint(axes)
        if held.any() or (restraint > abs(diagonal_of(self.matrix))).any():
            matrix = self.matrix * ~(held[:, None] | held[..., None])
            least = np.maximum(self.slope**2 / self.level[:, None], restraint)
            diagonal_of(matrix)[held] = np.maximum(abs(diagonal_of(self.matrix)), least)[held]
            axes = conjugate_axes(matrix, least, free)
        stiffness = self._damped(axes)
        return axes.vectors / np.sqrt(np.where(stiffness < np.inf, stiffness, 1.0))[..., None]
