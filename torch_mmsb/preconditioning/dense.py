"""Directions from a matrix that is close to the whole inverse Hessian."""

from typing import cast

import numpy as np

from ..arrays.numbers import Flag, Gram, Number, root, slope_and_square, unboxed, where
from ..arrays.ops import Array, quiet
from ..descent.rule import Rule
from ..descent.run import Run
from ..space.base import Space
from .maps.base import Preconditioner
from .maps.dense import DenseBFGS
from .maps.factored import Factored
from .preconditioned import Preconditioned

# The smallest cosine that is allowed between a rule's direction and −Pg. Without this limit,
# conjugate gradients with the β of Fletcher and Reeves or of Dai and Yuan get stuck in tiny steps,
# since P changes so much from one step to the next.
LEAST_COSINE = 0.5
# Without units, curve fits with parameters of very different sizes, like NIST's, can fail. An
# entry's unit is |x| to a power between 0 and 1, which is UNIT_GAIN times the slope of a regression
# of −log|g| on log|x|, with UNIT_RIDGE added to the variance. A fixed power of 1 would cost more
# calls on bounded problems.
UNIT_GAIN, UNIT_RIDGE = 2.0, 2.0
# The largest change of an entry in the first trial, as a share of its size. A much smaller share
# costs more calls on the CUTEst problems.
FIRST_CHANGE = 0.5


class NewtonLike(Preconditioned):
    """Directions under a P for which −Pg has the length of a Newton step."""

    def __init__(
        self, space: Space, rule: Rule, preconditioner: Preconditioner, matrix: DenseBFGS | Factored
    ) -> None:
        """The preconditioner is the matrix, with any history of pairs on top."""
        super().__init__(space, rule, preconditioner)
        self._matrix = matrix

    def _coefficients(self, gram: Gram, run: Run) -> list[Number]:
        """The rule's coefficients, or those of −Pg where the rule's direction is far from −Pg."""
        coefficients = super()._coefficients(gram, run)
        slope, square = slope_and_square(gram, coefficients)
        strays = (slope < 0) & (-slope < LEAST_COSINE * root(gram[0][0]) * root(square))
        strays = strays | self._matrix.is_fresh  # The last pair would only spoil a Newton step.
        return [
            where(strays, plain, own)
            for plain, own in zip((-1.0, 0.0, 0.0), coefficients, strict=False)
        ]

    def first_trial(self, aimed: Flag, run: Run, lr: float) -> Number:
        return 1.0


class Dense(NewtonLike):
    """P is the full BFGS matrix, which holds all the pairs."""

    _matrix: DenseBFGS

    @property
    def is_seeded(self) -> Flag:
        return self._matrix.is_seeded

    def seed(self, problems: Flag, root: Array) -> None:
        """Start anew from the measured inverse Hessian RᵀR."""
        self.forget(problems)
        self._matrix.seed(problems, root)

    def select(self, problems: np.ndarray) -> None:
        super().select(problems)
        self._matrix = cast(DenseBFGS, getattr(self._preconditioner, "base", self._preconditioner))

    def _step_length(self, run: Run) -> Number:
        """The length of s, or 0 for the first step, taken before P knew the scale of the loss."""
        return where(run.memory.pairs > 1, super()._step_length(run), 0.0)

    def first_trial(self, aimed: Flag, run: Run, lr: float) -> Number:
        return where(aimed | self.is_seeded, 1.0, 0.0)

    @quiet
    def first_length(self) -> Number:
        return first_length(self.space)


def _sizes(space: Space) -> np.ndarray:
    """|x| for the entries that can have units, and 0 for those of a manifold's points."""
    return abs(space.ops.numbers(space.entries())) * space.entrywise()


def start_units(space: Space) -> np.ndarray:
    """Guess the units of the entries from the starting point.

    If a rate of 1e-3 stands beside an amplitude of 1e3, the rate's gradient is larger by about the
    same factor. An entry of a random layer that is small by chance has no such large gradient. So
    sizes count as units only to the extent that larger entries have smaller gradients.
    """
    x, g = _sizes(space), abs(space.ops.numbers(space.rows()[..., 0, :]))
    known = (x > 0) & (g > 0) & np.isfinite(g)
    count = known.sum(-1, keepdims=True)

    def mean(values: np.ndarray, lost: int = 0) -> np.ndarray:
        return (known * values).sum(-1, keepdims=True) / np.maximum(count - lost, 1)

    log_x, log_g = (np.log(np.where(known, values, 1.0)) for values in (x, g))
    middle = mean(log_x)
    spread = known * (log_x - middle)
    slope = -mean(spread * log_g, lost=1) / (mean(spread * spread, lost=1) + UNIT_RIDGE)
    # An entry at zero gets the geometric mean of the sizes. A coordinate of a point on a manifold
    # gets the size 1.
    log_units = np.where(space.entrywise(), spread, -middle)
    return np.exp(np.clip(UNIT_GAIN * slope, 0, 1) * log_units)


def first_length(space: Space) -> Number:
    """The longest step along u that changes no entry by more than FIRST_CHANGE of its size."""
    x, u = _sizes(space), abs(space.ops.numbers(space.direction()))
    return unboxed(FIRST_CHANGE / (u / np.where(x > 0, x, 1.0)).max(-1))
