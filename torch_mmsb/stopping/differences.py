"""The check of a minimum by differences of the gradient, where no Hessian can be measured.

It asks how much a Newton step would gain, and whether the curvature is negative in any direction,
within the few directions that it can afford to explore.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays.numbers import FlagArray, Number, anyone, magnitude
from ..arrays.rows import times
from ..result import Status
from .convergence import gain_left, success
from .quadratic import Exploration, QuadraticModel
from .trials import NOISE_MARGIN, Trials


@dataclass(frozen=True)
class DifferencesPolicy:
    # The calls that the quadratic model may make. On the tests' sweeps, 14 find no more.
    calls: int = 4
    # The calls that the model may make at a symmetric point, or if the run has not moved. They are
    # enough to detect the saddle in the energy of a stretched N₂ molecule.
    blind_calls: int = 40
    # The calls for the Newton step after a stall, when rounding may hide the gradient in many
    # directions.
    stalled_calls: int = 20
    # A stalled run is in doubt if more than this share of the loss seems left to gain. Nearly all
    # float32 fits that stall 1% above their minimum expect to gain more than this.
    doubt: float = 1e-3
    # A Newton solve has failed if more than this share of its residual is left.
    unsolved: float = 0.1
    zero: float = 10.0  # A loss below this multiple of the smallest worthwhile gain may be zero.


POLICY = DifferencesPolicy()


class DifferencesCheck:
    """Checks the problems that are `judged`.

    Attributes:
        doubt: The stalled problems in which a large gain seems left, which no trial has found.
        is_refuted: Those of them in which a trial has contradicted the model.
        distance: An estimate of the largest entry of the way to the minimum.
    """

    def __init__(self, trials: Trials, judged: FlagArray) -> None:
        self._trials, self._descent, self._judged = trials, trials.descent, judged
        self._wanted = trials.wanted
        self.doubt = self.is_refuted = judged & False
        self.distance: Number = 0.0

    @property
    def _left(self) -> FlagArray:
        return self._trials.passed & self._judged

    def run(self) -> None:
        # These are the entries whose gradient the run has hardly changed, in units of their own.
        self._trials.follow(self._left, self._trials.around.neglected_direction(), 0.0)
        if self._left.any():
            self._curvature()
        stalled = self._descent.run.progress.has_stalled()
        self.is_refuted = self._left & stalled & self.is_refuted
        self.doubt = self._left & stalled & self.doubt | self.is_refuted
        if self._left.any() and (self._descent.space.meter.widens or anyone(self.doubt)):
            self._by_factor()

    def _by_factor(self) -> None:
        """A sparse Hessian has the last word, since differences are mostly noise in float32."""
        if (found := self._descent.direction.precise_newton()) is None:
            return
        (gain, step), run = found, self._descent.run
        if gain > NOISE_MARGIN * run.progress.noise(run):
            self._trials.wanted = np.minimum(self._wanted, gain / 4)
            self._trials.follow(self._left, step, None)
            self._trials.wanted = self._wanted
        self.doubt = (
            self._left
            & ~self._is_zero()
            & np.logical_not(gain <= POLICY.doubt * magnitude(run.loss))
        )
        self.is_refuted = self.is_refuted & self.doubt

    def _is_zero(self) -> FlagArray:
        """Whether the loss has fallen to zero, so that any gain is a large share of it."""
        run = self._descent.run
        limit = np.minimum(POLICY.zero * self._wanted, POLICY.doubt * run.progress.gained)
        return np.asarray(abs(run.loss) < limit)

    def _curvature(self) -> None:
        """Try the Newton step, and then look for negative curvature."""
        descent, run, around = self._descent, self._descent.run, self._trials.around
        stiffness = np.divide(run.memory.curvature, np.square(run.memory.metric_length))
        model = QuadraticModel(
            around, descent.direction.inverse_hessian, self._wanted / 16, stiffness
        )
        calls, stalled = self._calls(), run.progress.has_stalled()
        first = np.where(stalled, min(POLICY.stalled_calls, 2 * around.columns), np.ceil(calls / 4))
        found = model.from_gradient(self._left, around.affordable(first))
        self.distance = np.fmax(around.size(model.step), run.grad_norm * run.progress.reach)
        self.doubt = self._is_unresolved(model.gain, found)
        self._try(model, found)

        calls = calls - np.where(stalled, 0, found.calls)
        if (going := self._left & (calls > 0)).any():
            self._try(model, model.from_noise(going, self._trials.around.affordable(calls)))

    def _try(self, model: QuadraticModel, found: Exploration) -> None:
        """Follow the direction of negative curvature if there is one, and then the Newton step."""
        if anyone(bent := self._left & found.is_bent):
            uphill = (
                self._trials.around.dot(self._trials.around.covector(trial=False), found.direction)
                > 0
            )
            self._trials.follow(bent, times(1 - 2 * uphill, found.direction), found.curvature)
        if anyone(gains := self._left & (model.gain > self._wanted)):
            # Along a direction in which the loss is constant, noise can promise any gain far away.
            is_near = self._trials.around.size(model.step) < self._trials.around.size(
                self._trials.around.entries
            )
            self._trials.follow(gains, model.step, None)
            self.is_refuted = self.is_refuted | gains & is_near
            model.gain = np.where(gains, -math.inf, model.gain)

    def _is_unresolved(self, gain: Number, found: Exploration) -> FlagArray:
        """Whether the run or the model expects a large gain, which no step has found."""
        run = self._descent.run
        size, large = magnitude(run.loss), POLICY.doubt * magnitude(run.loss)
        # Rounding can keep the residual large even at a minimum. So the residual counts only if the
        # model also promises a gain that the loss could show.
        is_unsolved = found.is_bent | (found.residual > POLICY.unsolved) & (gain > run.eps * size)
        # In float64 rounding seldom leaves so steep a slope, and noise can pass for curvature.
        is_steep = (success(run) is Status.CONVERGED) & (gain_left(run) > POLICY.doubt * large)
        is_unsolved = is_steep | is_unsolved & (gain_left(run) > large)
        return ~self._is_zero() & ((gain > large) | is_unsolved)

    def _calls(self) -> Number:
        """The number of calls that the quadratic model may make.

        A run from a random start has already explored all directions, so it needs few. A run that
        has kept a symmetry, or has not moved, has never seen the directions that lead away from a
        saddle, so it needs more.
        """
        around = self._trials.around
        is_blind = around.is_symmetric() | (self._descent.run.iterations == 0)
        calls = np.where(is_blind, POLICY.blind_calls, POLICY.calls)
        return np.minimum(calls, around.columns * (1 + is_blind))
