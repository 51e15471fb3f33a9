"""Directions from a matrix that is close to the whole inverse Hessian."""

from typing import cast

import numpy as np

from ..arrays.numbers import Flag, Gram, Number, root, slope_and_square, where
from ..arrays.ops import Array, quiet
from ..descent.rule import Rule
from ..descent.run import Run
from ..space.base import Space
from .maps.base import Preconditioner
from .maps.dense import DenseBFGS
from .maps.factored import Factored
from .preconditioned import Preconditioned
from .units import first_length

# The smallest cosine that is allowed between a rule's direction and −Pg. Without this limit,
# conjugate gradients with the β of Fletcher and Reeves or of Dai and Yuan get stuck in tiny steps,
# since P changes so much from one step to the next.
LEAST_COSINE = 0.5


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
