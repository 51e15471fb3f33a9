"""The BFGS matrix in full, for problems so small that it costs less than a history.

With Vₖ = I − sₖyₖᵀ/⟨sₖ, yₖ⟩, the updates by all pairs turn an initial inverse Hessian D into

    H = V·D·Vᵀ + W,    V = Vₖ⋯V₁,    W ← VₖWVₖᵀ + sₖsₖᵀ/⟨sₖ, yₖ⟩.

V and W are kept apart, so that the diagonal D can go on learning the scale of each entry. Like all
the numbers of a run, they are in float64 on the CPU.

A measured inverse Hessian RᵀR starts the updates anew, with V = Rᵀ and a D that stays the identity.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays.numbers import Flag, FlagArray, anyone, clamp, everyone, unboxed
from ...arrays.ops import Array, TorchOps
from .base import Pair, Preconditioner, State


@dataclass(frozen=True)
class DensePolicy:
    # The ridge on the moments of s and y from which D is learned. After n pairs it weighs as much
    # as ridge/n³ pairs. If D learns nothing, a small classifier in raw units needs more calls. If D
    # trusts its first pairs, fits of several exponential decays often end with two rates merged.
    ridge: float = 10.0
    # y is rescaled to match the curvature at the end of the step, by at most this factor up or
    # down. That saves calls on the CUTEst problems, and a much wider limit saves fewer.
    stiffening: float = 3.0


POLICY = DensePolicy()
MEASURED = -1.0  # The value of `scale` that marks a matrix which began as a measured one.
ARRAYS = ("projector", "secants", "units", "step_moments", "change_moments", "diagonal")


class DenseBFGS(Preconditioner):
    """The inverse Hessian H of BFGS, stored as V, W and D.

    Args:
        find_units: Returns the size of each entry at the start. D begins as their squares.
        capacity: The number of entries to which the arrays of a saved state are padded.
    """

    def __init__(
        self, row: Array, find_units: Callable[[], np.ndarray], capacity: int, ops: type[TorchOps]
    ) -> None:
        self._find_units, self._capacity, self._ops = find_units, capacity, ops
        shape = tuple(row.shape)
        self.projector, self.secants = np.zeros((2, *shape, shape[-1]))  # V and W
        self.units, self.step_moments, self.change_moments, self.diagonal = np.zeros((4, *shape))
        self.scale = np.zeros(shape[:-1])  # γ in D, or 0 before the first pair.
        self._has_units = False

    def start(self) -> None:
        if not self._has_units:
            self.units, self._has_units = self._find_units(), True
            self.forget(True)

    def forget(self, problems: Flag) -> None:
        self.projector[problems], self.secants[problems] = np.eye(self.units.shape[-1]), 0.0
        self.step_moments[problems] = self.change_moments[problems] = self.scale[problems] = 0.0
        self.diagonal[problems] = self.units[problems] ** 2

    def seed(self, problems: Flag, root: Array) -> None:
        """Start from RᵀR. R has no more rows than columns."""
        self.forget(problems)
        padded = np.zeros_like(self.projector)
        padded[..., : root.shape[-2]] = self._ops.numbers(root).mT
        self.projector[problems] = padded[problems]
        self.diagonal[problems], self.scale[problems] = 1.0, MEASURED

    @property
    def is_seeded(self) -> Flag:
        return unboxed(self.scale == MEASURED)

    @property
    def is_fresh(self) -> Flag:
        """Whether no pair has changed the measured matrix yet."""
        return self.is_seeded & unboxed(self.secants.trace(0, -2, -1) == 0)

    def apply(self, rows: Array) -> Array:
        v = self._ops.numbers(rows)
        initial = v @ self.projector * self.diagonal[..., None, :]
        return self._ops.like(initial @ self.projector.mT + v @ self.secants, rows)

    def update(self, pair: Pair) -> None:
        usable = pair.moved & (pair.sy > 0) & (pair.ss * pair.yy < np.inf)
        if not anyone(usable):
            return
        usable = np.asarray(usable)[..., None]
        stiffening = clamp(pair.stiffening, 1 / POLICY.stiffening, POLICY.stiffening)
        # Scale the pair so that ⟨s, y⟩ = 1, or zero it if unusable. Then no formula divides.
        on_s = np.asarray((stiffening * pair.sy) ** -0.5)[..., None]
        on_y = np.asarray(stiffening)[..., None] * on_s
        s = np.where(usable, on_s * self._ops.numbers(pair.s), 0.0)
        y = np.where(usable, on_y * self._ops.numbers(pair.y), 0.0)

        image = (y[..., None, :] @ self.secants)[..., 0, :]
        other = (1 + np.vecdot(y, image)[..., None]) / 2 * s - image
        half = s[..., None] * other[..., None, :]
        self.secants += half
        self.secants += half.mT
        self.projector -= s[..., None] * (y[..., None, :] @ self.projector)
        if not everyone(self.is_seeded):
            self._learn_diagonal(s, y, usable & (self.scale != MEASURED)[..., None])

    def _learn_diagonal(self, s: np.ndarray, y: np.ndarray, usable: FlagArray) -> None:
        """Set Dᵢ = γ·rms(sᵢ)/rms(yᵢ), with the root mean squares taken over the pairs.

        γ never decreases, because BFGS is slow to correct a D that is too small.
        """
        squares = self.units**2
        for moments, terms in (
            (self.step_moments, s * s / squares),
            (self.change_moments, y * y * squares),
        ):
            moments += np.where(usable, terms / terms.sum(-1, keepdims=True), 0.0)
        pairs = np.maximum(self.step_moments.sum(-1, keepdims=True), 1.0)
        ridge = POLICY.ridge / pairs**3 / s.shape[-1]
        shape = squares * np.sqrt((self.step_moments + ridge) / (self.change_moments + ridge))
        gamma = np.where(usable[..., 0], 1 / np.vecdot(y * y, shape), 0.0)
        self.scale = np.where(usable[..., 0], np.fmax(self.scale, gamma), self.scale)
        self.diagonal = np.where(usable, self.scale[..., None] * shape, self.diagonal)

    def state(self) -> State:
        state: State = {
            "bfgs_scale": float(self.scale),
            "bfgs_size": len(self.units) * self._has_units,
        }
        for name in ARRAYS:
            array = getattr(self, name)
            state[f"bfgs_{name}"] = np.zeros((self._capacity,) * array.ndim)
            state[f"bfgs_{name}"][tuple(map(slice, array.shape))] = array
        return state

    def load(self, state: State) -> None:
        if state["bfgs_size"] == len(self.units):
            self.scale, self._has_units = np.array(state["bfgs_scale"]), True
            for name in ARRAYS:
                array = getattr(self, name)
                array[...] = state[f"bfgs_{name}"][tuple(map(slice, array.shape))]
