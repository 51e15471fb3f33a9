"""Tells from a few pairs of a plain run whether a learned preconditioner would repay its cost.

It looks for the two things that Kronecker factors remove. One is rows, columns or tensors of unlike
scale: s then lies in some, and y in others. The other is a stiff direction along a dense axis,
which holds much of y time after time. Leading axes of the rows are problems.
"""

from itertools import accumulate

import numpy as np

from ..arrays.numbers import Flag, Gram, root
from ..arrays.ops import Array, TorchOps, as_complex
from ..engine.flat import Matrices
from .base import Factors, State
from .factors import AXES
from .kronecker import TINY, along, columns_of, dense_limit, energy

# The iterations at which to look. They thin out, so that looking costs a small share of any run,
# and end below 300: bad scales show early, and later signs come from a degenerate answer.
LOOKS = frozenset(accumulate(range(14), lambda k, _: k + max(5, k // 4), initial=10))
# By the count of entries: iterations that are proof enough. A large run may be slow only because it
# is degenerate, as a max-cut relaxation is, and learning would then slow it many times over.
PATIENCE = {2**14: 300, np.inf: np.inf}
CONVINCED_SHARE = 0.25  # Of a batch's running problems, before all of them learn.
MIN_SPREAD = 5.0  # Of ss·yy/sy². Below it the problem is well conditioned, and no look is needed.
MIN_GAIN = 3.5  # By which scaling would lower ss·yy/sy².
# Of y, less that of s, in the direction that earlier y had. Learning costs a large model more, and
# the short axis of its long tables shows such a share by chance.
MIN_SHARE = {2**14: 0.3, np.inf: 0.55}


class Screening:
    def __init__(self, layout: list[Matrices], rows: Array, ops: type[TorchOps]) -> None:
        self._layout, self._ops = layout, ops
        self._limit = dense_limit(layout)
        self._patience, self._min_share = (
            next(value for size, value in table.items() if layout[-1].stop <= size)
            for table in (PATIENCE, MIN_SHARE)
        )
        self.scores = np.zeros((*rows.shape[:-2], 2))  # Running means of the gain and the share.
        self._pairs = 0
        # For each entry of the layout and each axis that is dense: the direction followed.
        self._directions = [
            [
                ops.xp.zeros(shape, dtype=like.dtype, device=like.device)
                if 1 < shape[-2] <= self._limit
                else None
                for n in matrices.shape[1:]
                for shape in [(*rows.shape[:-2], matrices.shape[0], n, 1)]
            ]
            for matrices in layout
            for like in [as_complex(rows[..., :2]) if matrices.complex else rows]
        ]

    def count_pair(self) -> bool:
        """Whether this new pair is one to look at."""
        self._pairs += 1
        return self._pairs in LOOKS or self._pairs >= self._patience

    def is_spread(self, gram: Gram) -> Flag:
        (_, ss, sy), (_, _, yy) = gram[1:]
        return root(ss) * root(yy) > MIN_SPREAD**0.5 * sy

    def is_convinced(self, running: Flag) -> bool:
        convinced = int(np.count_nonzero((self.scores >= 1).any(-1) & running))
        return (
            convinced >= CONVINCED_SHARE * int(np.count_nonzero(running))
            or self._pairs >= self._patience
        )

    def state(self) -> State:
        gain, share = self.scores.tolist()
        state: State = {
            "screened_pairs": self._pairs,
            "scale_score": gain,
            "stiffness_score": share,
        }
        for axis, side in enumerate(AXES):
            state[f"{side}_stiff_direction"] = Factors([own[axis] for own in self._directions])
        return state

    def load(self, state: State) -> None:
        self._pairs = int(state["screened_pairs"])
        self.scores = np.array([state["scale_score"], state["stiffness_score"]])
        sides = (state[f"{side}_stiff_direction"].arrays for side in AXES)
        self._directions = list(map(list, zip(*sides, strict=True)))

    def look(self, s: Array, y: Array, counts: Flag = True) -> None:
        """Weigh one pair, given as rows of unit length."""
        ops = self._ops
        overlaps, shares = np.zeros((2, 2, *self.scores.shape[:-1]))
        for matrices, directions in zip(self._layout, self._directions, strict=True):
            both = columns_of(s, matrices), columns_of(y, matrices)
            for axis, direction in enumerate(directions):
                step, change = along(both[0], axis), along(both[1], axis)
                overlap = (energy(step, -1) * energy(change, -1)) ** 0.5
                # Two random numbers overlap by only 2/π, which no scaling would mend.
                luck = 1 - (1 - 2 / np.pi) / (step.shape[-1] * (1 + matrices.complex))
                overlaps[axis] += ops.numbers(overlap.sum(axis=(-3, -2, -1))) / luck
                if direction is not None:
                    shares[axis] += ops.numbers(self._follow(direction, step, change))
        gain = -2 * np.log(overlaps.min(0) + TINY)
        found = [gain / np.log(MIN_GAIN), shares.max(0) / self._min_share]
        mean = (self.scores + np.minimum(np.stack(found, -1), 3)) / 2
        self.scores = np.where(np.asarray(counts)[..., None] & np.isfinite(mean), mean, self.scores)

    def _follow(self, direction: Array, s: Array, y: Array) -> Array:
        """How much more of y than of s lies in the direction, which then takes a power step."""
        product, adjoint = self._ops.product, self._ops.adjoint
        weights = product(adjoint(y), direction)
        share = energy(weights) - energy(product(adjoint(s), direction))
        turned = product(y, weights + 1e-3 * energy(y) ** 0.5)  # The sum starts a direction of 0.
        turned = turned / (energy(turned) ** 0.5 + TINY)
        direction[...] = self._ops.xp.where(energy(turned) > 0.5, turned, direction)
        return share.sum(axis=(-3, -2, -1))
