"""Directions from the full BFGS matrix of a small problem."""

from ..algorithm.run import Run
from ..arrays.numbers import Flag, Number, where
from ..arrays.ops import quiet
from .preconditioned import Preconditioned
from .units import first_length


class Dense(Preconditioned):
    """P holds all the pairs, so −Pg has the length of a Newton step."""

    def first_trial(self, aimed: Flag, run: Run, lr: float) -> Number:
        return where(aimed, 1.0, 0.0)

    @quiet
    def first_length(self) -> Number:
        return first_length(self.space)
