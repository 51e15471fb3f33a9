"""The trials by which a check confirms a gain, and the move to the point that shows it."""

import math

import numpy as np

from ..arrays.numbers import Flag, FlagArray, Number, negate, unboxed
from ..arrays.ops import Array
from ..arrays.rows import finite_part, times
from ..descent.algorithm import Descent
from ..descent.line_search import Trial
from .neighbourhood import Neighbourhood

# A gain must be this many times the noise of the loss, since the noise is measured on few points.
NOISE_MARGIN = 8.0
# Up to TRIALS trials are made along one direction, and the step is lengthened by GROWTH while the
# slope stays steep. That finds a gain even if an entry's scale is off by 1e9.
TRIALS, GROWTH = 4, 1e3
NO_TRIAL = Trial(0.0, math.nan, math.nan)


class Trials:
    """A problem that can gain more leaves the check, and is moved if `may_move` allows it.

    Attributes:
        passed: The problems in which no gain has been found so far.
        wanted: The smallest decrease for which a run goes on.
        moved: The problems that have been moved.
    """

    def __init__(self, descent: Descent, problems: Flag, may_move: Flag) -> None:
        self.descent, self._may_move = descent, may_move
        self.around = Neighbourhood(descent.space, problems)
        self.passed = np.asarray(problems)
        self.moved = self.passed & False
        self.wanted: Number = 0.0

    def aim(self, row: Array, releases: bool = False) -> tuple[Number, Number]:
        """Set u along the row. Returns the slope along u, and the length of its feasible part.

        With `releases`, entries may leave a bound against which the gradient holds them.
        """
        size = self.around.size(row)
        slope, norm = self.around.aim(finite_part(times(1 / size, row)), releases)
        return slope / norm, size * norm

    def follow(
        self, going: FlagArray, row: Array, curvature: Number | None, releases: bool = False
    ) -> None:
        """Look for a worthwhile gain along `row`, which is a Newton step if `curvature` is None.

        A gain counts only if it is not far larger than the slope and the curvature predict.
        """
        run, around, wanted = self.descent.run, self.around, self.wanted
        slope, length = self.aim(row, releases)
        bend = 0.0 if curvature is None else -curvature
        if curvature is None:
            step = needed = length
        else:  # At the needed step, the slope and the curvature predict four times the wanted gain.
            needed = 8 * wanted / (np.sqrt(slope * slope + 8 * bend * wanted) - slope)
            scale = around.extent() / 2 + 1e-3 * run.progress.longest_step
            step = np.where(scale > 0, np.minimum(needed, scale), needed)
        going = going & (step > 0) & (step < math.inf)
        found, trial, least = going & False, NO_TRIAL, wanted
        for _ in range(TRIALS):
            if not going.any():
                break
            trial = self.at(going | found, step)
            fall, predicted = run.loss - trial.loss, (bend * step / 2 - slope) * step
            # A symmetry of a constrained problem is a saddle of its Lagrangian, across the
            # constraints, with a fall about equal to the strain. Following it leads nowhere.
            if curvature is not None and np.any(bend):
                fall = fall - 2 * self.descent.space.objective.known.strain()
            # A decrease far beyond the prediction may be noise. If it is real, a shorter step will
            # show a decrease too.
            leaps = (fall > least) & (fall > 4 * predicted)
            found = found | going & (fall > least) & negate(leaps)
            least = np.where(leaps, NOISE_MARGIN * run.progress.noise(run), least)
            longer = negate(leaps) & (trial.slope < (slope - bend * step) / 2) & (step < needed)
            shorter = leaps | (curvature is None) & (predicted > 8 * wanted)
            going = going & ~found & (longer | shorter)
            following = np.where(longer, np.minimum(GROWTH * step, needed), step / 4)
            step = np.where(going, following, step)
        self.move(found & np.isfinite(trial.slope), trial, slope)

    def at(self, problems: FlagArray, step: Number) -> Trial:
        return Trial(step, *self.around.at(np.where(problems, step, 0.0)))

    def move(
        self, found: FlagArray, trial: Trial, slope: Number, fall: Number | None = None
    ) -> None:
        """Take these problems out of the check, and move them to the last trial if allowed.

        `fall` is the decrease, if it is known better than the trial's loss shows it.
        """
        if not found.any():
            return
        descent, moves = self.descent, found & self._may_move
        fall = descent.run.loss - trial.loss if fall is None else fall
        descent.space.retreat(unboxed(found & negate(moves)))
        numbers = (unboxed(np.asarray(number)) for number in (slope, fall))
        descent.jump(unboxed(moves), Trial(*map(unboxed, trial)), *numbers)
        self.moved = self.moved | moves
        self.drop(found)

    def drop(self, problems: FlagArray) -> None:
        self.passed = self.passed & ~problems
        self.around = self.around.of(unboxed(self.passed))
