"""A rule's direction with no preconditioner. For `MMSB` this is the paper's method."""

from ..algorithm.direction import Direction, descends
from ..algorithm.memory import Heading
from ..algorithm.rule import Rule
from ..algorithm.run import Run
from ..arrays.numbers import Flag, Gram, Number, anyone, slope_and_square
from ..engine.space import Space


class Plain(Direction):
    """η is a combination of g, s and y, so its inner products follow from theirs."""

    def __init__(self, space: Space, rule: Rule) -> None:
        super().__init__(space)
        self._rule = rule

    def aim(self, problems: Flag, run: Run, gram: Gram, heading: Heading) -> Flag:
        coefficients = self._rule.direction(gram, run)
        slope, square = slope_and_square(gram, coefficients)
        if not anyone(problems := problems & descends(gram, slope, square, run.eps)):
            return problems
        length = abs(square) ** 0.5
        slope, norm = self.space.aim(problems, coefficients, slope, length)
        problems = problems & (slope < 0) & (norm > 0)
        heading.set(problems, slope, norm, length, run.grad_norm)
        return problems

    def first_trial(self, aimed: Flag, run: Run, lr: float) -> Number:
        return self._rule.first_trial(run, lr)
