"""The check of a minimum by the measured Hessian.

A point passes if the Newton step gains next to nothing, and if no trial along a negative curvature
lowers the loss. The gains of a float32 run are judged in float64, since its loss may hide them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays.numbers import Flag, FlagArray, Number, NumberArray, magnitude
from ..arrays.ops import Array
from ..arrays.rows import times
from ..curvature.axes import RESOLVED, diagonal_of
from ..curvature.model import Model, Newton, apply
from ..descent.stalls import LOSS_ULPS
from .convergence import TOLERANCES, WORTHWHILE, loss_scale
from .trials import NO_TRIAL, NOISE_MARGIN, Trials


@dataclass(frozen=True)
class NewtonPolicy:
    # The least gain for which a float64 run goes on, as a share of the loss. With 1e-9, a large
    # constant in the loss lets an uncentred regression end a percent too high.
    worthwhile: float = 1e-13
    # A gain that no trial finds casts no doubt if it is below the first share of the loss, or if
    # rounding explains it, and both it and the Newton step are below the second share.
    harmless: float = 1e-6
    rounded: float = 1e-3
    # Nor does it if it comes from errors of this many ulps in the predictions, as in an exact fit.
    ulps: float = 100.0
    # A gain that no trial finds refutes the point, if rounding explains under this share of it.
    far_above: float = 1e-3
    shortenings: int = 8  # Each quarters the Newton step.
    bends: int = 3  # The most axes of negative curvature that are tried.
    # The lengths of the trials among entries with neither slope nor curvature, for each entry.
    nudges: tuple[float, ...] = (1.0, 0.1, 0.01)


POLICY = NewtonPolicy()


class Sizes(NamedTuple):
    """What rounding errors are compared with. The middle four are in units of the loss."""

    eps: Number  # The relative precision of the point.
    loss: Number
    terms: Number  # Σ Aᵢᵢxᵢ², the size of the terms in a prediction.
    signal: Number  # xᵀAx, the size of their sum.
    rounding: Number  # What an error of one ulp in each entry costs.
    is_exact_fit: FlagArray  # Whether the model's minimum is about zero.


class NewtonCheck:
    """Checks the problems for which the model is valid.

    Attributes:
        judged: Those problems.
        doubt: The problems in which no trial has found the gain that the model predicts.
        is_refuted: Those of them in which rounding cannot be the cause, as at a kink.
        is_exact: The problems that no finer dtype would improve.
        goes_on: The moved problems for which another Newton step is better than a line search.
        step: The Newton step, as a row.
    """

    def __init__(self, trials: Trials, model: Model) -> None:
        self._trials, self._model = trials, model
        self._run, self._space = trials.descent.run, trials.descent.space
        self.judged = trials.passed & self._own(model.is_valid)
        self.doubt = self.goes_on = self.judged & False

    def _own(self, array: np.ndarray | np.bool_) -> NumberArray:
        """Drop the axis of the problems if the run has none."""
        return np.reshape(array, self._trials.passed.shape)

    def _row(self, coordinates: np.ndarray) -> Array:
        return self._space.rows_of(coordinates[:, None] @ self._model.directions)[..., 0, :]

    def curvatures(self) -> Array:
        """The Hessian's diagonal at the plain entries, as a row."""
        return self._row(abs(diagonal_of(self._model.matrix)) * self._model.is_entry)

    @property
    def _left(self) -> FlagArray:
        return self._trials.passed & self.judged

    def run(self, is_stalled: Flag) -> None:
        trials, run, newton = self._trials, self._run, self._model.newton()
        sizes, gain = self._sizes(newton), self._own(newton.gain)
        least, tolerable = self._least(newton, sizes), self._tolerable(newton, sizes)
        self.is_exact, self.step = gain <= least, self._row(newton.step)

        # Rounding the minimum to the dtype costs a fortieth of `rounding` on average.
        wanted = np.maximum(least, np.minimum(sizes.rounding / 16, tolerable))
        noise, error = NOISE_MARGIN * run.progress.noise(run), LOSS_ULPS * sizes.eps
        is_barred = self._take(newton, wanted, is_stalled)
        # A run never ends above its start, even where only the rounding of the loss says so.
        unseen = np.maximum(POLICY.rounded * sizes.loss, error * sizes.signal) * is_barred
        tolerable = np.maximum(tolerable, unseen if self._space.meter.widens else noise + unseen)
        self.doubt = self._left & ~(gain <= np.maximum(wanted, tolerable))
        is_benign = sizes.eps * sizes.terms < POLICY.far_above * (sizes.signal + sizes.loss)
        is_large = POLICY.far_above * gain > sizes.rounding
        self.is_refuted = self.doubt & is_benign & is_large & ~is_barred

        visible = np.maximum(np.maximum(least, noise), NOISE_MARGIN * sizes.rounding)
        trials.wanted = np.where(self.judged, visible, trials.wanted)
        self._leave_walls(newton)
        self._follow_bends(newton, sizes.eps)
        self._nudge_dead_entries()

    def _sizes(self, newton: Newton) -> Sizes:
        terms, signal = map(self._own, self._model.energies())
        eps, loss = self._trials.around.grain, abs(self._own(self._model.loss))
        is_exact_fit = 4 * self._own(newton.gain) > loss
        # If the targets are zero too, only the terms show the size of a prediction.
        signal = np.where(is_exact_fit & (signal <= 8 * loss), terms, signal)
        return Sizes(eps, loss, terms, signal, eps**2 * terms, is_exact_fit)

    def _least(self, newton: Newton, sizes: Sizes) -> Number:
        """The gain up to which a point is the minimum, in any dtype."""
        share = WORTHWHILE if self._space.meter.widens else POLICY.worthwhile
        least, allowed = share * loss_scale(self._run), np.minimum(self._model.sizes(), 1)
        # In an exact fit the gain is the whole loss, so it is the parameters that must be right.
        is_near = self._own((abs(newton.step) <= 4 * TOLERANCES.distance * allowed).all(-1))
        return np.maximum(least, self._own(newton.gain) * (sizes.is_exact_fit & is_near))

    def _tolerable(self, newton: Newton, sizes: Sizes) -> Number:
        """The gain that casts no doubt if no trial finds it."""
        # An exact fit may end in a flat and curved valley, which no Newton step can follow.
        of_exact_fit = np.maximum((POLICY.ulps * sizes.eps) ** 2, TOLERANCES.gain)
        eps = max(self._run.eps, self._space.objective.coarsest_eps)
        share = np.where(sizes.is_exact_fit, of_exact_fit, (POLICY.ulps * eps) ** 2)
        way = self._own(np.vecdot(abs(diagonal_of(self._model.matrix)), newton.step**2))
        is_near = way <= POLICY.rounded**2 * sizes.terms
        rounded = np.minimum(4 * sizes.rounding, POLICY.rounded * sizes.loss) * is_near
        # The error of a float32 loss shows how large the terms are that cancel in it.
        cancelled = eps * magnitude(self._run.loss - self._own(self._model.loss))
        harmless = np.maximum(POLICY.harmless * sizes.loss, cancelled)
        return np.maximum(np.maximum(harmless, rounded), share * sizes.signal)

    def _take(self, newton: Newton, wanted: Number, is_stalled: Flag) -> FlagArray:
        """Try the Newton step. Returns the problems that only the ceiling holds back."""
        trials, meter, gain = self._trials, self._space.meter, self._own(newton.gain)
        going = self._left & (gain > wanted)
        found = is_barred = going & False
        if not going.any():
            return is_barred
        length, first = trials.aim(self.step, releases=True)[1], self._own(self._model.loss)
        going, share, trial, fall = going & (length > 0), np.ones_like(gain), NO_TRIAL, gain
        for _ in range(POLICY.shortenings):
            if not going.any():
                break
            trial, predicted = trials.at(going | found, share * length), 2 * share * gain
            fall = first - (trials.around.precise_loss() if meter.widens else trial.loss)
            gains = (fall > np.maximum(wanted, predicted / 50) / 2) & (fall < 8 * predicted)
            gains &= going & np.isfinite(trial.loss + trial.slope)
            is_barred = is_barred | gains & (trial.loss > trials.descent.ceiling)
            found = found | gains & ~is_barred
            going = going & ~gains & (predicted > 4 * wanted)
            share = np.where(going, share / 4, share)
        self.goes_on = found & (is_stalled | (share == 1))
        trials.move(found, trial, -np.inf, fall)
        return is_barred

    def _leave_walls(self, newton: Newton) -> None:
        """Try the entries that the step takes far from a bound or from zero, for their distance.

        The curvature of x·log x is huge there, and falls as fast, so the model misses the gain.
        """
        model, step = self._model, newton.step
        x = apply(model.directions, model.point)
        behind = np.where(step > 0, -model.below, model.above)
        behind = np.where(model.is_entry & (step * x > 0), np.minimum(behind, abs(x)), behind)
        leaves = (behind > 0) & (2 * abs(step) > behind) & (step * model.slope < 0)
        if (going := self._left & self._own(leaves.any(-1))).any():
            self._trials.follow(going, self._row(step * leaves), 0.0, releases=True)

    def _follow_bends(self, newton: Newton, eps: Number) -> None:
        """Try the most negative curvatures. A symmetry shows one as large as the gradient."""
        model, trials, (vectors, values) = self._model, self._trials, newton.axes
        is_loose = (model.slope == 0) & ((model.below == 0) | (model.above == 0))
        problems = np.arange(len(values))
        for axis in values.argsort(-1).T[: POLICY.bends]:
            value, vector = self._own(values[problems, axis]), vectors[problems, axis]
            if not (
                self._left & (is_bent := value < -np.maximum(RESOLVED, POLICY.ulps * eps))
            ).any():
                break
            row = self._row(vector * np.where(np.vecdot(vector, model.slope) > 0, -1, 1)[:, None])
            for sign in (1, -1) if is_loose.any() else (1,):  # A bound may bar one of the two.
                if (going := self._left & is_bent).any():
                    length = trials.aim(sign * row, releases=True)[1]
                    trials.follow(going, sign * row, value / length**2, releases=True)

    def _nudge_dead_entries(self) -> None:
        """Try the entries with neither slope nor curvature, as in a deep network of zeros.

        A random step seldom gains there, but the gradient at its end shows a step that does.
        """
        trials, around, dead_axes = self._trials, self._trials.around, self._model.is_dead()
        if not (going := self._left & self._own(dead_axes.any(-1))).any():
            return
        is_dead = self._row(1.0 * dead_axes) != 0
        draw = 1.0 * around.random_row() * is_dead
        for nudge in POLICY.nudges:
            self._try_point(going, nudge * draw, counts=False)
            gradient = trials.around.covector(trial=True) * is_dead
            if self._space.smooth:  # At a bound, this gradient may have been projected away.
                draw = draw * (gradient != 0)
                going = going & (around.size(gradient) > 0)
            downhill = times(around.size(draw) / around.size(gradient), -gradient)
            for row in (draw, -draw, draw + downhill):
                self._try_point(going, nudge * row)
            if not (going := going & self._left).any():
                break

    def _try_point(self, going: FlagArray, row: Array, counts: bool = True) -> None:
        trials = self._trials
        if not (going := going & self._left).any():
            return
        length = np.nan_to_num(trials.aim(row, releases=True)[1])
        trial = trials.at(going, length)
        is_lower = (trial.loss < self._run.loss - trials.wanted) & np.isfinite(trial.slope)
        trials.move(going & counts & (length > 0) & is_lower, trial, np.nan)
