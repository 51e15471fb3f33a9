"""The direction for the options that learn, which can switch from plain to learned or measured."""

from typing import Any, cast

import numpy as np

from ..arrays.numbers import Flag, Gram, Number, anyone, everyone
from ..arrays.ops import Array
from ..arrays.trees import take
from ..descent.direction import Direction
from ..descent.line_search import Trial
from ..descent.memory import Heading
from ..descent.run import Run
from ..result import Status
from ..space.base import Space
from ..space.single import SingleSpace
from .choice import Choice, Kind
from .dense import Dense, NewtonLike
from .factoring import Factoring
from .measuring import Measuring
from .screening import Screening


class Automatic(Direction):
    """Delegates to the direction of its present `kind`, and switches when learning should pay."""

    def __init__(self, space: Space, choice: Choice, kind: Kind) -> None:
        super().__init__(space)
        self._choice, self._measuring = choice, Measuring(space, choice)
        self._factoring = Factoring(space, choice) if isinstance(space, SingleSpace) else None
        self._install(kind)

    def _install(self, kind: Kind) -> None:
        space, is_learned = self.space, kind is not Kind.GIVEN
        self.kind, self._present = kind, self._choice.make(kind, space)
        self._replaced: Direction | None = None  # A checkpoint holds it in place of a large matrix.
        self._screening = None if is_learned else Screening(space.layout(), space.rows(), space.ops)
        self.usual_step = 1.0 if is_learned else 0.0

    def _start_learning(self) -> None:
        self._install(self._choice.learned_kind)
        self._present.start()

    @property
    def is_measured(self) -> bool:  # type: ignore[override]
        is_seeded = isinstance(self._present, Dense) and anyone(self._present.is_seeded)
        return is_seeded or self.is_factored

    @property
    def is_factored(self) -> bool:  # type: ignore[override]
        return type(self._present) is NewtonLike

    @property
    def is_saved(self) -> bool:  # type: ignore[override]
        return self._replaced is None

    def prepare(self, running: Flag, run: Run) -> None:
        if self._factoring and (factor := self._factoring.factored(run)):
            self._replace(self._choice.factored(self.space, factor))
        if self.is_factored:
            return
        is_learning = self.kind is not Kind.GIVEN
        if (found := self._measuring.root(running, run, is_learning, self.is_measured)) is None:
            self._require_hessian()
            return
        if not isinstance(self._present, Dense):
            if self._choice.learned_kind is Kind.DENSE:
                self._start_learning()
            else:
                self._replace(self._choice.dense(self.space))
        cast(Dense, self._present).seed(*found)

    def _require_hessian(self) -> None:
        if self._choice.option != "hessian" or self.is_measured:
            return
        dense, factoring = self.space.meter.obstacle, self._factoring
        if dense and not (factoring and factoring.is_possible):
            if (sparse := factoring and factoring.refusal) and sparse not in dense:
                dense += f" Nor has the loss a sparse Hessian. {sparse}"
            raise ValueError(
                f'preconditioner="hessian" cannot measure the Hessian. {dense} '
                'Use "auto", which does without it.'
            )

    def _replace(self, direction: Direction) -> None:
        """Use a direction that is too large for a checkpoint, until the end of this step."""
        if self._replaced is None:
            self._install(self._choice.learned_kind)
            self._replaced = self._present
        self._present = direction
        direction.start()

    def update(self, moved: Flag, running: Flag, run: Run, gram: Gram, end: Trial) -> None:
        screening = self._screening
        if screening is not None and screening.count_pair():
            screening.examine(self.space.rows(), gram, moved)
            if self.space.objective.agree(screening.is_convinced(running)):
                self.note_missed_descent(run)
        self._present.update(moved, running, run, gram, end)

    def note_missed_descent(self, run: Run) -> None:
        if self._screening is not None:
            self._start_learning()
            run.memory.typical_step = self.usual_step

    def note_new_coordinates(self, problems: Flag) -> None:
        """Start learning afresh in the new coordinates.

        A batch that already learns does so only if all its problems have changed, since what it has
        learned cannot be dropped for only some of them.
        """
        if self._screening is not None or everyone(problems):
            self._start_learning()

    def aim(self, problems: Flag, run: Run, gram: Gram, heading: Heading) -> Flag:
        return self._present.aim(problems, run, gram, heading)

    def aim_steepest(self, problems: Flag, run: Run, gram: Gram, heading: Heading) -> None:
        self._present.aim_steepest(problems, run, gram, heading)

    def first_trial(self, aimed: Flag, run: Run, lr: float) -> Number:
        return self._present.first_trial(aimed, run, lr)

    def first_length(self) -> Number:
        return self._present.first_length()

    def inverse_hessian(self, row: Array) -> Array:
        return self._present.inverse_hessian(row)

    def precise_newton(self) -> tuple[float, Array] | None:
        return self._factoring.precise_newton() if self._factoring and self.is_factored else None

    def remark(self, run: Run) -> str:
        if self.is_factored:
            return "The run has used the sparse Hessian of the loss."
        reason = self._factoring and self._factoring.refusal
        is_slow = reason and run.status == Status.BUDGET_USED.value
        return f"The loss indexes its parameters, but gives no sparse Hessian. {reason}" * bool(
            is_slow
        )

    def start(self) -> None:
        self._present.start()

    def forget(self, problems: Flag) -> None:
        self._present.forget(problems)

    def select(self, problems: np.ndarray) -> None:
        self._present.select(problems)
        self._screening = take(self._screening, problems)

    def state(self) -> dict[str, Any]:
        return (self._replaced or self._present).state() | (
            self._screening.state() if self._screening else {}
        )

    def load(self, state: dict[str, Any]) -> None:
        self._present.load(state)
        if self._screening:
            self._screening.load(state)


def make_direction(space: Space, choice: Choice, kind: Kind | None = None) -> Direction:
    """The direction for a new run, or for a resumed run that has reached this `kind`."""
    if not choice.learns:
        return choice.make(Kind.GIVEN, space)
    return Automatic(space, choice, choice.first_kind(space) if kind is None else kind)


def kind_of(direction: Direction) -> Kind:
    return direction.kind if isinstance(direction, Automatic) else Kind.GIVEN
