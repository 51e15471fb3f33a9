"""Tells from a few pairs of a plain run whether a learned preconditioner would repay its cost.

The screening looks for the two kinds of bad conditioning that Kronecker factors remove. The first
is rows, columns or tensors of different scales: s is then large in some of them, and y in others.
The second is a stiff direction along an axis that would get a dense factor: that direction holds
much of y in pair after pair. In a batch, the leading axes of the arrays index the problems.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays.numbers import Flag, Gram, root
from ..arrays.ops import Array, TorchOps, as_complex
from ..arrays.rows import times
from ..space.flat import Matrices, matrices_of, whole_layout
from .maps.base import Factors, State
from .maps.matrices import (
    AXES,
    TINY,
    Band,
    along,
    dense_axes,
    energy,
    entries_in,
    side_by_side,
    split_of,
    sum_over_ranks,
)


@dataclass(frozen=True)
class Signs:
    # The number of the first pair that is examined. Later looks become rarer, so that they cost a
    # small share of any run. Looking from the first pair on would cost well-scaled problems extra
    # calls.
    first_look: int = 10
    # A problem of up to `small` entries starts learning after `patience` pairs even without a sign.
    # That helps where the signs miss the bad conditioning, as on a rotated quadratic. A larger
    # problem is exempt, since it may be slow only because it is degenerate.
    patience: int = 300
    small: int = 2**14
    # A pair is examined only if ‖s‖²‖y‖²/⟨s, y⟩² exceeds this. A well-aligned pair can show
    # a sign by chance, and a model of many small tensors then takes a third longer.
    min_spread: float = 5.0
    # The first sign is that rescaling would lower ‖s‖²‖y‖²/⟨s, y⟩² by this factor. It catches
    # parameters of different scales, as in a mixture of von Mises–Fisher distributions.
    min_gain: float = 3.5
    # The second sign is that the dominant direction of the earlier y holds a larger share of y than
    # of s, by this margin. It catches problems such as logistic regression on raw features.
    min_share: float = 0.3
    # The same margin for a problem of more than `small` entries. The short axis of a large matrix
    # shows a larger share by chance. With `min_share`, many max-cut problems would start learning
    # and run much slower.
    min_large_share: float = 0.55
    # All problems of a batch start learning once this share of the running ones show a sign.
    convinced_share: float = 0.25

    @cached_property
    def looks(self) -> frozenset[int]:
        looks = [self.first_look]
        while looks[-1] < sys.maxsize:
            looks.append(looks[-1] + max(5, looks[-1] // 4))
        return frozenset(looks)


SIGNS = Signs()


class _View(NamedTuple):
    """A pair as seen along one axis of a batch of matrices, in sums over the other axis."""

    matrices: Matrices
    axis: int
    direction: Array | None
    sums: list[Array]

    @property
    def is_shared(self) -> bool:
        return split_of(self.matrices, 1 - self.axis) is not None


class Screening:
    def __init__(self, layout: list[Matrices], rows: Array, ops: type[TorchOps]) -> None:
        self._layout, self._ops = layout, ops
        is_small = whole_layout(layout)[-1].stop <= SIGNS.small
        self._patience = SIGNS.patience if is_small else np.inf
        self._min_share = SIGNS.min_share if is_small else SIGNS.min_large_share
        # A large rotation is examined from its first pair on. It may be solved in twenty steps, and
        # a look costs little compared with one of its steps.
        self._is_eager = any(matrices.skew for matrices in whole_layout(layout))
        # The scores are running means of the two signs. A score of 1 or more calls for learning.
        self.scores = np.zeros((*rows.shape[:-2], 2))
        self._pairs = 0
        # The estimate of the stiff direction, for each entry of the layout and each dense axis.
        self._directions = [
            [
                ops.xp.zeros(shape, dtype=like.dtype, device=like.device) if is_dense else None
                for n, is_dense in zip(matrices.shape[1:], dense, strict=True)
                for shape in [(*rows.shape[:-2], matrices.shape[0], n, 1)]
            ]
            for matrices, dense in zip(layout, dense_axes(layout), strict=True)
            for like in [as_complex(rows[..., :2]) if matrices.complex else rows]
        ]

    def count_pair(self) -> bool:
        """Count a new pair, and return whether it should be examined."""
        self._pairs += 1
        is_early = self._is_eager and self._pairs < SIGNS.first_look
        return is_early or self._pairs in SIGNS.looks or self._pairs >= self._patience

    @np.errstate(all="ignore")
    def examine(self, rows: Array, gram: Gram, problems: Flag) -> None:
        """Look at these problems' pairs, which are in the rows, unless they are well aligned."""
        (_, ss, sy), (_, _, yy) = gram[1:]
        is_spread = self._is_eager | (root(ss) * root(yy) > SIGNS.min_spread**0.5 * sy)
        if np.any(problems := problems & is_spread):
            s, y = (times(1 / np.sqrt(gram[i][i]), rows[..., i, :])[..., None, :] for i in (1, 2))
            self.look(s, y, problems)

    def is_convinced(self, running: Flag) -> bool:
        convinced = int(np.count_nonzero((self.scores >= 1).any(-1) & running))
        return (
            convinced >= SIGNS.convinced_share * int(np.count_nonzero(running))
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
        """Update the scores from one pair, whose s and y are given as rows of unit length."""
        overlaps, shares = self._overlaps_and_shares(s, y)
        gain = -2 * np.log(overlaps.min(0) + TINY)
        found = [gain / np.log(SIGNS.min_gain), shares.max(0) / self._min_share]
        mean = (self.scores + np.minimum(np.stack(found, -1), 3)) / 2
        self.scores = np.where(np.asarray(counts)[..., None] & np.isfinite(mean), mean, self.scores)

    def _overlaps_and_shares(self, s: Array, y: Array) -> tuple[np.ndarray, np.ndarray]:
        """The overlap of s and y, and the share of the stiff direction, for each of the two axes.

        Each estimate of a stiff direction is then advanced by one step of the power method.
        """
        ops, views = self._ops, list(self._views(s, y))
        sum_over_ranks([(view.matrices, view.sums) for view in views if view.is_shared], ops)
        found = ops.xp.zeros((2, 2, *s.shape[:-2]), dtype=s.dtype, device=s.device)
        for view in views:
            of_s, of_y, *followed = view.sums
            split = view.matrices.split
            # A sum that the ranks share is counted on one rank only.
            counts = not (view.is_shared and split and split.start)
            found[0, view.axis] += counts * ((of_s * of_y) ** 0.5).sum((-3, -2, -1))
            if view.direction is not None:
                of_s, of_y, turned = followed
                # For a skew matrix, the share of s is not subtracted, since a large matrix has no
                # such direction by chance. The share of y is doubled, since the direction appears
                # both in the rows and in the columns.
                share = 2 * of_y if view.matrices.skew else of_y - of_s
                found[1, view.axis] += counts * share.sum((-3, -2, -1))
                turned = turned / (energy(turned) ** 0.5 + TINY)
                view.direction[...] = ops.xp.where(energy(turned) > 0.5, turned, view.direction)
        overlaps, shares = ops.numbers(ops.summed(found))
        return overlaps, shares

    def _views(self, s: Array, y: Array) -> Iterator[_View]:
        for matrices, directions in zip(self._layout, self._directions, strict=True):
            both = [
                side_by_side(entries_in(matrices_of(v, matrices), matrices, Band())) for v in (s, y)
            ]
            for axis, direction in enumerate(directions):
                step, change = along(both[0], axis), along(both[1], axis)
                sums = [energy(step, -1), energy(change, -1)]
                if direction is not None:
                    sums += self._follow(direction, step, change)
                yield _View(matrices, axis, direction, sums)

    def _follow(self, direction: Array, s: Array, y: Array) -> list[Array]:
        """The energy of s and of y in the direction, and the direction after a power step."""
        product, adjoint = self._ops.product, self._ops.adjoint
        weights = product(adjoint(y), direction)
        # The added term starts the power method while the direction is still zero.
        turned = product(y, weights + 1e-3 * energy(y) ** 0.5)
        return [energy(product(adjoint(s), direction)), energy(weights), turned]
