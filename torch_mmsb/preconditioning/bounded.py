"""The step to the minimum of a small problem's quadratic model within its bounds.

Projecting −Pg onto a box or a simplex undoes what P has learned of correlated entries. So entries
that the step would carry past a bound are fixed there, and the model is minimized over the others.
"""

import numpy as np
import torch

from ..arrays.ops import Array, quiet
from ..arrays.trees import take
from ..space.base import Edges
from .dense import Dense
from .maps.base import Pair

# A step to a bound is lengthened by this factor, so that rounding leaves no entry just short of its
# bound, even in float32.
OVERSHOOT = 1 + 1e-5


class DenseWithinBounds(Dense):
    """A dense direction that respects bounds.

    P learns from the actual change of x, and from the full gradient, including the entries that are
    held on a bound.
    """

    _edges: Edges
    _hull: np.ndarray  # The projector onto the span of the simplices, if there are any.

    @quiet
    def start(self) -> None:
        self._preconditioner.start()
        edges = self._edges = self.space.edges()
        identity = np.broadcast_to(np.eye(edges.x.shape[-1]), (*edges.x.shape, edges.x.shape[-1]))
        projector = self.space.ops.numbers(self.space.project(self._like(identity.copy())))
        self._hull = np.where(
            edges.bounded[..., None] & edges.bounded[..., None, :], projector, identity
        )

    def _like(self, numbers: np.ndarray) -> Array:
        return self.space.ops.like(numbers, self.space.rows())

    def _learn(self, pair: Pair) -> None:
        old, new, numbers = self._edges, self.space.edges(), self.space.ops.numbers
        s = np.where(new.bounded, new.x - old.x, numbers(pair.s))
        y = np.where(new.bounded, new.gradient - old.gradient, numbers(pair.y))
        ss, sy, yy = np.vecdot(s, s), np.vecdot(s, y), np.vecdot(y, y)
        # Where the step has met no bound, this is the pair that the search has measured.
        unchanged = abs(sy - pair.sy) <= 1e-3 * abs(sy)
        stiffening = np.where(unchanged, pair.stiffening, 1.0)
        self._preconditioner.update(
            Pair(self._like(s), self._like(y), ss, sy, yy, pair.moved, stiffening)
        )
        moved = np.asarray(pair.moved)[..., None]
        self._edges = Edges(*(np.where(moved, a, b) for a, b in zip(new, old, strict=True)))

    def select(self, problems: np.ndarray) -> None:
        super().select(problems)
        self._edges, self._hull = take((self._edges, self._hull), problems)

    def _images(self, rows: Array) -> Array:
        """The images under P, but with Pg replaced by minus the best step within the bounds."""
        edges, numbers = self._edges, self.space.ops.numbers(rows)
        g = numbers[..., 0, :]
        inverse = (
            self.space.ops.numbers(self._preconditioner.apply(self._like(self._hull))) @ self._hull
        )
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
        images = numbers @ inverse.mT
        images[..., 0, :] = -np.where(fixed, OVERSHOOT * target, step)
        return self._like(images)


def _correction(inverse: np.ndarray, fixed: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The change of the step that equals `wanted` where `fixed`, and raises the model least."""
    both_fixed = fixed[..., None] & fixed[..., None, :]
    # An entry that the loss does not use has a row of zeros in a measured inverse.
    system = np.where(both_fixed & inverse.any(-1, keepdims=True), inverse, np.eye(fixed.shape[-1]))
    sides = torch.from_numpy(np.where(fixed, wanted, 0.0)[..., None])
    multipliers = torch.linalg.solve_ex(torch.from_numpy(system), sides).result.numpy()
    return (inverse @ multipliers)[..., 0]
