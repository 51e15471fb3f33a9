"""Checks whether a point is a minimum, and moves on from it if the loss can still be lowered.

The check asks how much a Newton step would gain, and whether the curvature is negative in any
direction. Such a gain counts only if a trial confirms it, and if it is not far larger than the
slope and the curvature predicted.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from ..arrays.numbers import Flag, Number, anyone, unboxed
from ..arrays.ops import Array
from ..arrays.rows import finite_part, times
from ..engine.neighbourhood import Neighbourhood
from ..engine.plateau import Plateau
from ..result import Status
from .convergence import gain_left, loss_scale
from .curvature import Exploration, QuadraticModel
from .descent import Descent
from .line_search import Trial
from .progress import LOSS_ULPS


@dataclass(frozen=True)
class CheckPolicy:
    gain: float = 1e-9  # The smallest decrease, relative to the loss, for which the run continues.
    margin: float = 100.0  # A gain must also be this many times what the stopping test expected.
    # A gain must also be this many times the noise of the loss. The margin is needed because the
    # noise is measured on few points.
    noise_margin: float = 8.0

    # The quadratic model may make `share` calls for each pair since the run's last restart, but at
    # least `fewest_calls` and at most `most_calls`. It gets `long_share` calls for each pair if
    # that is more. So the check adds at most a fifth to a run of ordinary length, and a twentieth
    # to one of over 300 calls.
    share: float = 1 / 10
    fewest_calls: int = 4
    most_calls: int = 14
    long_share: float = 1 / 25
    # The calls that the model may make at a symmetric point, or if the run has not moved. They are
    # enough to detect the saddle in the energy of a stretched N₂ molecule.
    blind_calls: int = 40
    # The calls for the Newton step after a stall, when rounding may hide the gradient in many
    # directions.
    stalled_calls: int = 20
    # A stalled run is in doubt if more than this share of the loss seems left to gain. Nearly all
    # float32 fits that stall 1% above their minimum expect to gain more than this.
    doubt: float = 1e-3
    # A run has failed if the noise of its loss exceeds this share of the loss. Gaussian processes
    # in float32 reach their minimum with less, and mixed models that have run away have more.
    noisy: float = 0.03
    # A Newton solve has failed if more than this share of its residual is left.
    unsolved: float = 0.1
    zero: float = 10.0  # A loss below this multiple of the smallest worthwhile gain may be zero.
    # If the minimum seems further away than this share of the parameters' size, the check tests
    # whether it lies at infinity.
    far: float = 1e-6

    # The check makes up to `trials` trials along one direction, and lengthens the step by `growth`
    # while the slope stays steep. That finds a gain even if an entry's scale is off by 1e9.
    trials: int = 4
    growth: float = 1e3
    # The number of bisections on the way back from a plateau. They are enough to recover a decay
    # rate that is 250 times too large.
    bisections: int = 8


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


class Check:
    """Checks the given problems. One that can gain more is moved, if `may_move` allows it.

    Attributes:
        passed: The problems in which the check has found no gain.
        refuted: The problems that have passed and yet cannot be called minima. Either the model
            promises a gain that no step finds, or the loss is mostly rounding error.
        moved: Whether the check has moved any problem.
    """

    def __init__(
        self, descent: Descent, problems: Flag, may_move: Flag, findings: Findings
    ) -> None:
        self._descent, self._may_move, self._findings = descent, may_move, findings
        self._around = Neighbourhood(descent.space, problems)
        self.passed, self.moved = np.asarray(problems), False
        self.refuted = self._unconfirmed = self._doubt = self.passed & False

    @np.errstate(all="ignore")
    def run(self) -> Flag:
        """Returns the problems that have passed."""
        self._wanted, is_noisy = self._worthwhile_gain(), self._is_lost_in_noise()
        for look in (self._neglected_entries, self._curvature, self._plateau, self._infinity):
            if self.passed.any():
                look()
        self._descent.space.retreat(unboxed(self.passed))
        stalled = self._descent.run.progress.has_stalled()
        unconfirmed, noisy = self.passed & stalled & self._unconfirmed, self.passed & is_noisy
        self.refuted = unboxed(unconfirmed | noisy)
        self._findings.is_in_doubt |= bool(anyone(self.passed & self._doubt | unconfirmed))
        self._findings.is_noisy |= bool(anyone(noisy))
        return unboxed(self.passed)

    def _worthwhile_gain(self) -> Number:
        run = self._descent.run
        rounding = run.grad_norm * self._around.grain * self._around.aim_downhill()
        expected = np.where(run.settled == Status.CONVERGED.value, gain_left(run), rounding)
        least = np.maximum(
            POLICY.gain * loss_scale(run), POLICY.noise_margin * run.progress.noise(run)
        )
        return np.fmax(least, POLICY.margin * expected)

    def _is_lost_in_noise(self) -> Flag:
        """Whether the loss has so few correct digits here that no point can be called a minimum.

        A loss that has fallen to zero has no correct digits either, but should pass. So a point is
        exempt if the noise is below 1, if it is comparable to the rounding error of the total
        decrease, or if the gradient shows that next to nothing is left to gain.
        """
        run, noise = self._descent.run, self._descent.run.progress.loss_noise
        if not anyone(is_noisy := noise > np.maximum(POLICY.noisy * abs(run.loss), 1.0)):
            return is_noisy
        eps = max(run.eps, self._descent.space.objective.coarsest_eps)
        has_grown = noise > POLICY.noise_margin * LOSS_ULPS * eps * run.progress.gained
        return is_noisy & has_grown & (gain_left(run) > eps**0.5 * np.maximum(abs(run.loss), 1.0))

    def _neglected_entries(self) -> None:
        """Try the entries whose gradient the run has hardly changed, as if in their own units."""
        self._follow(self.passed, self._around.neglected_direction(), 0.0)

    def _curvature(self) -> None:
        """Try the Newton step, and then look for negative curvature."""
        descent, run, around = self._descent, self._descent.run, self._around
        stiffness = np.divide(run.memory.curvature, np.square(run.memory.metric_length))
        model = QuadraticModel(
            around, descent.direction.inverse_hessian, self._wanted / 16, stiffness
        )
        self._is_blind = around.is_symmetric() | (run.iterations == 0)
        # A symmetry of a constrained problem looks like a saddle of its Lagrangian, but following
        # it leads nowhere. So negative curvature of a Lagrangian is followed only at a symmetric
        # point, or if the run has not moved.
        self._may_escape = self._is_blind | (not descent.space.objective.is_lagrangian)
        calls, stalled = self._calls(), run.progress.has_stalled()
        first = np.where(stalled, min(POLICY.stalled_calls, 2 * around.columns), np.ceil(calls / 4))
        found = model.from_gradient(self.passed, around.affordable(first))
        distance = np.fmax(around.size(model.step), run.grad_norm * run.progress.reach)
        self._is_far = distance > POLICY.far * around.size(around.entries)
        self._doubt = stalled & self._is_unresolved(model.gain, found)
        self._try(model, found)

        # Directions that are dominated by rounding, or by a symmetry of the loss, would spoil the
        # later ones.
        model.forget(stalled | found.is_bent)
        calls, start = calls - np.where(stalled, 0, found.calls), None
        going = self.passed & self._may_escape & (calls > 0)
        while going.any():
            found = model.from_noise(start, going, self._around.affordable(calls))
            self._try(model, found)
            # The direction that was found may be mixed with directions in which the loss is
            # constant. Its product with the Hessian is free of them, so the next round starts from
            # that product.
            model.forget(True)
            calls, start = calls - found.calls, found.image
            going = self.passed & found.is_bent & (calls > 0)

    def _try(self, model: QuadraticModel, found: Exploration) -> None:
        """Follow the direction of negative curvature if there is one, and then the Newton step."""
        if anyone(bent := self.passed & self._may_escape & found.is_bent):
            uphill = self._around.dot(self._around.covector(trial=False), found.direction) > 0
            self._follow(bent, times(1 - 2 * uphill, found.direction), found.curvature)
        if anyone(gains := self.passed & (model.gain > self._wanted)):
            # Along a direction in which the loss is constant, noise can promise any gain far away.
            is_near = self._around.size(model.step) < self._around.size(self._around.entries)
            self._follow(gains, model.step, None)
            self._unconfirmed = self._unconfirmed | gains & is_near
            model.gain = np.where(gains, -math.inf, model.gain)

    def _is_unresolved(self, gain: Number, found: Exploration) -> Flag:
        """Whether the run or the model expects a large gain, which no step has found."""
        run = self._descent.run
        size, large = abs(run.loss), POLICY.doubt * abs(run.loss)
        # A loss that has fallen to zero is exempt, since any gain is a large share of it.
        is_zero = (size <= POLICY.zero * self._wanted) & (size < POLICY.doubt * run.progress.gained)
        # Rounding can keep the residual large even at a minimum. So the residual counts only if the
        # model also promises a gain that the loss could show.
        is_unsolved = found.is_bent | (found.residual > POLICY.unsolved) & (gain > run.eps * size)
        return ~np.asarray(is_zero) & ((gain > large) | is_unsolved & (gain_left(run) > large))

    def _calls(self) -> Number:
        """The number of calls that the quadratic model may make.

        A run from a random start has already explored all directions, so it needs few. A run that
        has kept a symmetry, or has not moved, has never seen the directions that lead away from a
        saddle, so it needs more.
        """
        pairs = self._descent.run.memory.pairs
        calls = np.clip(POLICY.share * pairs, POLICY.fewest_calls, POLICY.most_calls)
        calls = np.floor(np.maximum(calls, POLICY.long_share * pairs))
        calls = np.maximum(calls, POLICY.blind_calls * self._is_blind)
        return np.minimum(calls, self._around.columns * (1 + self._is_blind))

    def _follow(self, going: Flag, row: Array, curvature: Number | None) -> None:
        """Look for a worthwhile gain along `row`, which is a Newton step if `curvature` is None."""
        run, around, wanted = self._descent.run, self._around, self._wanted
        size = around.size(row)
        slope, norm = around.aim(finite_part(times(1 / size, row)))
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
            # A decrease far beyond the prediction may be noise. If it is real, a shorter step will
            # show a decrease too.
            leaps = (fall > least) & (fall > 4 * predicted)
            found = found | going & (fall > least) & ~leaps
            least = np.where(leaps, POLICY.noise_margin * run.progress.noise(run), least)
            longer = ~leaps & (trial.slope < (slope - bend * step) / 2) & (step < needed)
            shorter = leaps | (curvature is None) & (predicted > 8 * wanted)
            going = going & ~found & (longer | shorter)
            following = np.where(longer, np.minimum(POLICY.growth * step, needed), step / 4)
            step = np.where(going, following, step)
        self._move(found & np.isfinite(trial.slope), trial, slope)

    def _plateau(self) -> None:
        """Move the entries that no longer affect the loss back toward where they came from."""
        run, around, wanted = self._descent.run, self._around, self._wanted
        plateau = Plateau(around, self._descent.origin, self.passed)
        whole = plateau.aim_back(wanted)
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
        if plateau.saturated is not None:
            self._findings.saturated += around.owners(self.passed, plateau.saturated)

    def _infinity(self) -> None:
        """Detect a minimum at infinity, as with separable classes, by doubling the plain entries.

        The signs are that the gradient almost vanishes and the loss does not rise.
        """
        run, around = self._descent.run, self._around
        if not anyone(going := self.passed & self._is_far):
            return
        x = around.entries * around.is_plain
        size = around.size(x)
        if not anyone(going := going & (size > 0)):
            return
        length = size * around.aim(finite_part(times(1 / size, x)))[1]
        loss = around.at(np.where(going, length, 0.0))[0]
        flatter = 16 * around.size(around.covector(True)) < around.size(around.covector(False))
        if anyone(recedes := going & flatter & (loss <= run.loss + run.progress.noise(run))):
            self._findings.receding += around.owners(recedes, 10 * abs(x) >= around.largest(x))

    def _move(self, found: Flag, trial: Trial, slope: Number) -> None:
        """Take these problems out of the check, and move them to the last trial if allowed."""
        if not found.any():
            return
        descent, moves = self._descent, unboxed(found & self._may_move)
        descent.space.retreat(unboxed(found & ~np.asarray(moves)))
        self.moved |= descent.jump(moves, Trial(*map(unboxed, trial)), unboxed(np.asarray(slope)))
        self.passed = self.passed & ~found
        self._around = self._around.of(unboxed(self.passed))
