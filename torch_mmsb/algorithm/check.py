"""The check that a point is a minimum. It measures the loss there, and moves on if it can gain.

It asks how much a Newton step would gain, and whether the curvature is negative anywhere. A gain
counts only if a trial confirms it, and is no larger than its slope and curvature predicted.
"""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..arrays.numbers import Flag, Number, unboxed
from ..arrays.rows import times
from ..engine.neighbourhood import Neighbourhood
from ..engine.plateau import Plateau
from ..result import Status
from .convergence import gain_left, loss_scale
from .curvature import QuadraticModel
from .descent import Descent
from .line_search import Trial


@dataclass(frozen=True)
class CheckPolicy:
    gain: float = 1e-9  # The smallest decrease, relative to the loss, for which the run continues.
    margin: float = 100.0  # It must also be so many times what the stopping test expected.

    # The model gets this share of the run's iterations as its calls, within the two limits. A long
    # run gives it the second share. So the check adds about a sixth to a short run, and a
    # twentieth to one of 300 calls.
    share: float = 1 / 5
    fewest_calls: int = 4
    most_calls: int = 14
    long_share: float = 1 / 25
    stalled_calls: int = 20  # After a stall, rounding may hide the gradient in many directions.

    trials: int = 4  # Along one direction. They find a unit that is off by 1e9,
    growth: float = 1e3  # since a trial grows by this factor while the slope stays the same.
    bisections: int = 8  # They find the way back from a rate that is 250 times too large.


POLICY = CheckPolicy()


class Check:
    """Checks these problems, and moves those on that can gain more and `may_move`.

    Attributes:
        passed: The problems in which it has found nothing.
        moved: Whether it has moved any.
    """

    def __init__(self, descent: Descent, problems: Flag, may_move: Flag) -> None:
        self._descent, self._may_move = descent, may_move
        self._around = Neighbourhood(descent.space, problems)
        self.passed, self.moved = np.asarray(problems), False

    @np.errstate(all="ignore")
    def run(self) -> Flag:
        """Returns the problems that have passed."""
        self._wanted = self._worthwhile_gain()
        for look in (self._neglected_entries, self._curvature, self._plateau):
            if self.passed.any():
                look()
        self._descent.space.retreat(unboxed(self.passed))
        return unboxed(self.passed)

    def _worthwhile_gain(self) -> Number:
        run = self._descent.run
        rounding = run.grad_norm * run.eps * self._around.aim_downhill()
        expected = np.where(run.settled == Status.CONVERGED.value, gain_left(run), rounding)
        least = np.maximum(POLICY.gain * loss_scale(run), 8 * run.progress.noise(run))
        return np.fmax(least, POLICY.margin * expected)

    def _neglected_entries(self) -> None:
        """Try the entries whose gradient the run has hardly changed, as if in their own units."""
        self._follow(self.passed, self._around.neglected_direction(), 0.0)

    def _curvature(self) -> None:
        descent, run, around = self._descent, self._descent.run, self._around
        memory = run.memory
        stiffness = np.divide(memory.curvature, np.square(memory.metric_length))
        model = QuadraticModel(around, descent.metric.apply, self._wanted / 16, stiffness)
        calls = np.clip(POLICY.share * run.iterations, POLICY.fewest_calls, POLICY.most_calls)
        calls = np.floor(np.maximum(calls, POLICY.long_share * run.iterations))
        calls = np.where(run.iterations < 2, POLICY.most_calls, calls)
        calls = np.minimum(calls, around.columns)
        stalled = (run.progress.failures > 0) | (run.progress.idle >= 10)
        first = np.where(stalled, min(POLICY.stalled_calls, 2 * around.columns), np.ceil(calls / 4))
        left = model.explore_gradient(self.passed, first, 1e-6)
        calls = calls - np.where(stalled, 0, first - left)
        model.explore_noise(self.passed & (model.gain <= self._wanted), calls, 0.01 / around.columns**0.5)
        if np.any(bent := self.passed & model.bent):
            downhill = np.where(around.dot(around.covector(trial=False), model.bend.row) > 0, -1, 1)
            self._follow(bent, times(downhill, model.bend.row), model.bend.curvature)
        if np.any(gains := self.passed & (model.gain > self._wanted)):
            self._follow(gains, model.step, None)

    def _follow(self, going: Flag, row: Tensor, curvature: Number | None) -> None:
        """Look for a worthwhile gain along a row, which is a Newton step if it has no curvature."""
        run, around, wanted = self._descent.run, self._around, self._wanted
        size = around.size(row)
        slope, norm = around.aim(times(1 / size, row).nan_to_num(0, 0, 0))
        slope, bend = slope / norm, 0.0 if curvature is None else -curvature
        if curvature is None:
            step = needed = size * norm
        else:  # At the needed step, the slope and the curvature predict four times the wanted gain.
            needed = 8 * wanted / (np.sqrt(slope * slope + 8 * bend * wanted) - slope)
            scale = around.extent() / 2 + 1e-3 * run.progress.longest_step
            step = np.where(scale > 0, np.minimum(needed, scale), needed)
        going = going & (step > 0) & (step < math.inf)
        found, trial, least = going & False, Trial(0.0, math.nan, math.nan), wanted
        for _ in range(POLICY.trials):
            if not going.any():
                break
            trial = Trial(step, *around.at(np.where(going | found, step, 0.0)))
            fall, predicted = run.loss - trial.loss, (bend * step / 2 - slope) * step
            # A fall far beyond the prediction may be noise. If it is true, it has begun before.
            leaps = (fall > least) & (fall > 4 * predicted)
            found = found | going & (fall > least) & ~leaps
            least = np.where(leaps, 8 * run.progress.noise(run), least)
            longer = ~leaps & (trial.slope < (slope - bend * step) / 2) & (step < needed)
            shorter = leaps | (curvature is None) & (predicted > 8 * wanted)
            going = going & ~found & (longer | shorter)
            following = np.where(longer, np.minimum(POLICY.growth * step, needed), step / 4)
            step = np.where(going, following, step)
        self._move(found & np.isfinite(trial.slope), trial, slope)

    def _plateau(self) -> None:
        """Take the entries that no longer affect the loss back the way that they came."""
        run, around, wanted = self._descent.run, self._around, self._wanted
        whole = Plateau(around, self._descent.origin, self.passed).aim_back(wanted)
        going, trial = self.passed & (whole > 0), Trial(0.0, math.nan, math.nan)
        found, level = going & False, np.zeros_like(whole)
        higher = share = level + 1
        for _ in range(POLICY.bisections + 1):
            if not going.any():
                break
            trial = Trial(share * whole, *around.at(np.where(going | found, share * whole, 0.0)))
            found = found | going & (trial.loss < run.loss - wanted) & np.isfinite(trial.slope)
            is_level = trial.loss <= run.loss + wanted
            level, higher = np.where(is_level, share, level), np.where(is_level, higher, share)
            going = going & ~found & (level < higher)
            share = np.where(going, (level + higher) / 2, share)
        self._move(found, trial, math.nan)

    def _move(self, found: Flag, trial: Trial, slope: Number) -> None:
        """Take these problems out of the check, and to the last trial if they may move."""
        if not found.any():
            return
        descent, moves = self._descent, unboxed(found & self._may_move)
        descent.space.retreat(unboxed(found & ~np.asarray(moves)))
        self.moved |= descent.jump(moves, Trial(*map(unboxed, trial)), unboxed(np.asarray(slope)))
        self.passed = self.passed & ~found
        self._around = self._around.of(unboxed(self.passed))
