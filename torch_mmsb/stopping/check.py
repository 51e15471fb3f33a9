"""Checks whether a point is a minimum, and moves on from it if the loss can still be lowered.

The curvature is examined by `newton.py`, or by `differences.py` where no Hessian can be measured.
Neither can see a plateau or a minimum at infinity, so those have trials of their own.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from ..arrays.numbers import Flag, FlagArray, Number, anyone, magnitude, unboxed
from ..arrays.ops import Array
from ..arrays.rows import finite_part, times
from ..curvature.meter import LEAST_BUDGET
from ..descent.algorithm import Descent
from ..result import Status
from .convergence import WORTHWHILE, gain_left, loss_scale, success
from .differences import DifferencesCheck
from .newton import NewtonCheck
from .plateau import Plateau
from .trials import NO_TRIAL, NOISE_MARGIN, Trials


@dataclass(frozen=True)
class CheckPolicy:
    # Without a Hessian, a gain must be this many times what the stopping test expected.
    margin: float = 100.0
    # The Hessian is measured if it costs at most so many seconds, or so many calls, or half as
    # many calls as the run has taken iterations. The calls cover every problem of 64 entries.
    seconds: float = 0.03
    calls: float = 80.0
    # A run has failed if the noise of its loss exceeds this share of the loss, in float32 and in
    # float64. Gaussian processes in float32 reach their minimum with less, and mixed models that
    # have run away have more.
    noisy: tuple[float, float] = 0.03, 1e-4
    # If the minimum seems further away than this share of the parameters' size, the check tests
    # whether it lies at infinity.
    far: float = 1e-6
    receding: float = 1e-3  # An entry may be on its way there if the step moves it by this share.
    # The number of bisections on the way back from a plateau. They are enough to recover a decay
    # rate that is 250 times too large.
    bisections: int = 8
    level: float = 1 / 8  # The share of the way back over which a plateau is level.


POLICY = CheckPolicy()


@dataclass
class Findings:
    """What the checks of one step have found, for its message. A batch shares one record."""

    is_random: bool = False  # Two calls at one point gave different results.
    is_in_doubt: bool = False  # The problem is too badly conditioned for its dtype.
    is_noisy: bool = False  # Rounding has taken nearly all digits of the loss.
    # The parameters with entries that no longer affect the loss.
    saturated: list[Tensor] = field(default_factory=list)
    # The parameters whose minimum is infinitely far away.
    receding: list[Tensor] = field(default_factory=list)


def can_measure(descent: Descent) -> bool:
    """Whether a check should try to measure the Hessian."""
    meter = descent.space.meter
    if meter.obstacle or (descent.options.max_eval or math.inf) < LEAST_BUDGET:
        return False
    calls, seconds = meter.cost()
    affordable = max(POLICY.calls, np.max(descent.run.iterations) / 2)
    is_dense = descent.direction.is_measured and not descent.direction.is_factored
    return calls <= affordable or seconds <= POLICY.seconds or is_dense


class Check:
    """Checks problems that seem done, or that have stalled.

    Attributes:
        status: The status that each problem has earned, if it has passed.
        undecided: The stalled problems of which the Hessian shows neither a minimum nor a gain.
        goes_on: The moved problems that should be checked again at once.
    """

    def __init__(
        self, descent: Descent, problems: Flag, may_move: Flag, findings: Findings
    ) -> None:
        self._descent, self._findings = descent, findings
        self.trials = trials = Trials(descent, problems, may_move)
        self.status: Number = descent.run.settled
        self.undecided = self.goes_on = self._doubt = self._measured = trials.passed & False
        self._refuted = self._doubt
        self._distance: Number = 0.0
        self._step: Array  # The Newton step, if any problem is `_measured`.
        self._curvatures: Array | float = 0.0

    @np.errstate(all="ignore")
    def run(self) -> Flag:
        """Returns the problems that have passed."""
        trials, run, findings = self.trials, self._descent.run, self._findings
        is_stalled, is_noisy = trials.passed & (run.settled == 0), self._is_lost_in_noise()
        if can_measure(self._descent):
            self._by_hessian()
        self.undecided = trials.passed & is_stalled & (self._doubt | ~self._measured)
        self._descent.space.retreat(unboxed(self.undecided))
        trials.drop(self.undecided)
        if (trials.passed & ~self._measured).any():
            self._by_differences()
        receding = self._infinity(saturated := self._plateau())
        self._descent.space.retreat(unboxed(passed := trials.passed))

        is_noisy = passed & is_noisy & ~(self._measured & self._descent.space.meter.widens)
        is_explained = receding | self._refuted & self._measured
        findings.is_in_doubt |= bool(anyone(passed & self._doubt & ~is_explained))
        findings.is_noisy |= bool(anyone(is_noisy))
        worst = is_noisy | self._refuted & ~receding, receding, self._doubt | saturated
        statuses = Status.LINE_SEARCH_FAILED, Status.NO_MINIMUM, Status.UNCERTAIN
        self.status = unboxed(np.select(worst, [own.value for own in statuses], self.status))
        return unboxed(passed)

    def _by_hessian(self) -> None:
        trials, run = self.trials, self._descent.run
        is_stalled = (run.settled == 0) | run.progress.has_stalled()
        if (model := self._descent.space.measure(run.progress.gained)) is None:
            return
        check = NewtonCheck(trials, model)
        check.run(is_stalled)
        self._measured, self._doubt, self.goes_on = check.judged, check.doubt, check.goes_on
        self._refuted, self._curvatures = check.is_refuted, check.curvatures()
        self._step, self._distance = check.step, trials.around.size(check.step)
        earned = np.where(check.is_exact, success(run).value, Status.PRECISION_LIMIT.value)
        self.status = np.where(self.status == 0, earned, self.status)

    def _by_differences(self) -> None:
        trials, run, around = self.trials, self._descent.run, self.trials.around
        rounding = run.grad_norm * around.grain * around.aim_downhill()
        expected = np.where(run.settled == Status.CONVERGED.value, gain_left(run), rounding)
        least = np.maximum(WORTHWHILE * loss_scale(run), NOISE_MARGIN * run.progress.noise(run))
        wanted = np.fmax(least, POLICY.margin * expected)
        trials.wanted = np.where(self._measured, trials.wanted, wanted)
        check = DifferencesCheck(trials, ~self._measured)
        check.run()
        self._doubt, self._refuted = self._doubt | check.doubt, self._refuted | check.is_refuted
        self._distance = np.where(self._measured, self._distance, check.distance)

    def _is_lost_in_noise(self) -> Flag:
        """Whether the loss has so few correct digits here that no point can be called a minimum.

        A loss that has fallen to zero has no correct digits either, but should pass. So a point is
        exempt if the noise is below 1, or if the gradient shows that next to nothing is left.
        """
        run = self._descent.run
        share, size = POLICY.noisy[success(run) is Status.CONVERGED], magnitude(run.loss)
        if not anyone(is_noisy := run.progress.loss_noise > np.maximum(share * size, 1.0)):
            return is_noisy
        eps = max(run.eps, self._descent.space.objective.coarsest_eps)
        return is_noisy & (gain_left(run) > eps**0.5 * np.maximum(size, 1.0))

    def _plateau(self) -> FlagArray:
        """Move the entries that no longer affect the loss back toward where they came from.

        Returns the problems in which such entries remain.
        """
        trials, run, wanted = self.trials, self._descent.run, self.trials.wanted
        if not trials.passed.any():
            return trials.passed
        plateau = Plateau(trials.around, self._descent.origin, trials.passed)
        whole = plateau.aim_back(wanted, self._curvatures)
        going, trial = trials.passed & (whole > 0), NO_TRIAL
        found, level = going & False, np.zeros_like(whole)
        higher = share = level + 1
        rise = level
        for _ in range(POLICY.bisections + 1):
            if not going.any():
                break
            trial = trials.at(going | found, share * whole)
            rise = np.fmax(rise, np.where(going, trial.loss - run.loss, 0))
            found = found | going & (trial.loss < run.loss - wanted) & np.isfinite(trial.slope)
            is_level = trial.loss <= run.loss + wanted
            level, higher = np.where(is_level, share, level), np.where(is_level, higher, share)
            going = going & ~found & (level < higher)
            share = np.where(going, (level + higher) / 2, share)
        trials.move(found, trial, math.nan)
        if plateau.saturated is None:
            return trials.passed & False
        # Among many entries, some seem flat by chance. Their loss rises along a parabola.
        remains = trials.passed & (level >= POLICY.level) & (rise > 2 * wanted / POLICY.level**2)
        self._findings.saturated += trials.around.owners(remains, plateau.saturated)
        return remains & (trials.around.size(1.0 * plateau.saturated) > 0)

    def _infinity(self, saturated: FlagArray) -> FlagArray:
        """Flag the problems whose minimum lies at infinity, as with separable classes.

        If all plain entries grow, doubling them leaves almost no gradient, and no higher loss. If
        only some do, the Newton step points their way, and the loss rises only against it.
        """
        trials, around = self.trials, self.trials.around
        if not trials.passed.any():
            return trials.passed
        x = around.entries * around.is_plain
        going = trials.passed & (self._distance > POLICY.far * around.size(around.entries))
        if not anyone(going := going & (around.size(x) > 0)):
            return going
        stays = self._rise(going, x) <= 0
        flatter = 16 * around.size(around.covector(True)) < around.size(around.covector(False))
        recedes = going & stays & flatter
        self._findings.receding += around.owners(recedes, 10 * abs(x) >= around.largest(x))
        if not anyone(going := going & ~recedes & self._measured):
            return recedes
        step = self._step * (abs(self._step) > POLICY.receding * abs(x)) * (x != 0)
        way = finite_part(times(around.dot(step, x) / around.dot(step, step), step))
        if anyone(going := going & (around.dot(step, x) > 0)):
            going = going & (self._rise(going, way) <= 0)
        if anyone(going):
            going = going & (self._rise(going, -way) > trials.wanted)
            self._findings.receding += around.owners(going & ~saturated, way != 0)
        return recedes | going

    def _rise(self, problems: FlagArray, row: Array) -> Number:
        """By how much a step by this row raises the loss, beyond its noise."""
        run, length = self._descent.run, np.nan_to_num(self.trials.aim(row)[1])
        return self.trials.at(problems, length).loss - run.loss - run.progress.noise(run)
