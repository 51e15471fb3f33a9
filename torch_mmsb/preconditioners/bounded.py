"""The step to the minimum of a small problem's quadratic model within its bounds.

Projecting −Pg onto a box or a simplex undoes what P has learned of correlated entries. So entries
that the step would carry past a bound are fixed there, and the model is minimized over the others.
"""

import numpy as np
import torch

from ..arrays.numbers import Flag
from ..arrays.ops import Array
from ..engine.space import Edges, Space
from .base import Pair, Preconditioner, State

OVERSHOOT = 1 + 1e-5  # So that rounding, even in float32, leaves no entry just short of its bound.


class WithinBounds(Preconditioner):
    """`base` learns from the whole step, and from the gradient of the entries on a bound too."""

    def __init__(self, base: Preconditioner, space: Space) -> None:
        self.base, self._ops = base, space.ops
        self._find_edges, self._project = space.edges, space.project
        self._rows = space.rows
        self._edges: Edges
        self._hull: Array = None  # The projector onto the span of the simplices, if there are any.

    def start(self) -> None:
        self.base.start()
        edges = self._edges = self._find_edges()
        identity = np.broadcast_to(np.eye(edges.x.shape[-1]), (*edges.x.shape, edges.x.shape[-1]))
        projector = self._ops.numbers(self._project(self._like(identity.copy())))
        self._hull = np.where(
            edges.bounded[..., None] & edges.bounded[..., None, :], projector, identity
        )

    def _like(self, numbers: Array) -> Array:
        return self._ops.like(numbers, self._rows())

    def update(self, pair: Pair) -> None:
        old, new, numbers = self._edges, self._find_edges(), self._ops.numbers
        s = np.where(new.bounded, new.x - old.x, numbers(pair.s))
        y = np.where(new.bounded, new.gradient - old.gradient, numbers(pair.y))
        ss, sy, yy = np.vecdot(s, s), np.vecdot(s, y), np.vecdot(y, y)
        # Where the step has met no bound, this is the pair that the search has measured.
        unchanged = abs(sy - pair.sy) <= 1e-3 * abs(sy)
        usable = pair.moved & (pair.usable | ~unchanged)
        stiffening = np.where(unchanged, pair.stiffening, 1.0)
        self.base.update(
            Pair(self._like(s), self._like(y), ss, sy, yy, pair.moved, usable, stiffening)
        )
        moved = np.asarray(pair.moved)[..., None]
        self._edges = Edges(*(np.where(moved, a, b) for a, b in zip(new, old, strict=True)))

    def apply(self, rows: Array) -> Array:
        return self.base.apply(rows)

    def apply_to_gradient(self, gradient: Array) -> Array:
        edges, g = self._edges, self._ops.numbers(gradient)[..., 0, :]
        inverse = self._ops.numbers(self.base.apply(self._like(self._hull))) @ self._hull
        step = free = -(inverse @ g[..., None])[..., 0]
        below, above = edges.low - edges.x, edges.high - edges.x
        fixed, target = edges.held, np.zeros_like(g)
        for _ in range(g.shape[-1]):
            if fixed.any():
                step = free + _correction(inverse, fixed, target - free)
            beyond = ~fixed & ((step < below) | (step > above))
            if not beyond.any():
                break
            fixed, target = fixed | beyond, np.where(beyond, np.clip(step, below, above), target)
        return self._like(-np.where(fixed, OVERSHOOT * target, step)[..., None, :])

    def forget(self, problems: Flag) -> None:
        self.base.forget(problems)

    def state(self) -> State:
        return self.base.state()

    def load(self, state: State) -> None:
        self.base.load(state)


def _correction(inverse: Array, fixed: Array, wanted: Array) -> Array:
    """The cheapest change of the step under the model that has the wanted entries where `fixed`."""
    both_fixed = fixed[..., None] & fixed[..., None, :]
    system = np.where(both_fixed, inverse, np.eye(fixed.shape[-1]))
    sides = torch.from_numpy(np.where(fixed, wanted, 0.0)[..., None])
    multipliers = torch.linalg.solve_ex(torch.from_numpy(system), sides).result.numpy()
    return (inverse @ multipliers)[..., 0]
