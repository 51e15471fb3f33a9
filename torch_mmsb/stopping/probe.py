"""Tells why a run has stalled, by evaluations around the accepted point."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays.numbers import Flag, FlagArray, Number, magnitude, negate
from ..descent.line_search import Trial, contradicts
from ..descent.stalls import LOSS_ULPS, Point, Progress
from .neighbourhood import NEAR_ULPS, Neighbourhood


@dataclass(frozen=True)
class ProbePolicy:
    # A gradient within this multiple of its rounding error is not tested for randomness. Otherwise
    # float32 runs that reach the limit of their precision would be mistaken for random.
    certain: float = 4.0
    grid: int = 5  # The number of points at which noise is measured. Third differences need four.


POLICY = ProbePolicy()


class Rounding(NamedTuple):
    """The rounding errors at a point."""

    gradient: Number
    loss: Number


class Finding(NamedTuple):
    at_limit: Flag  # The gradient is within its own rounding error.
    failed: Flag
    random: Flag  # A second call gave another loss or gradient.
    loss_noise: Number
    contradicted: Flag  # The loss did not change along a short grid as its slopes said.


class Probe:
    """Examines the problems that `stalled` flags. The others stay at their points."""

    def __init__(self, around: Neighbourhood, point: Point, progress: Progress, stalled: Flag):
        self._around, self._point, self._progress = around, point, progress
        self._stalled = np.asarray(stalled)
        self._grain = around.grain
        self._contradicted: Flag = self._stalled & False

    @np.errstate(all="ignore")
    def examine(self) -> Finding:
        point, progress = self._point, self._progress
        extent = self._around.aim_downhill()
        # Parameters that have shrunk to almost zero still carry the rounding errors of the steps
        # that brought them there.
        travelled = np.minimum(1.0, progress.longest_step)
        sizes = extent, np.where(travelled > 100 * extent, travelled, 0.0)
        floor, loss_floor = self._expected(sizes)
        allowance = progress.allowance(point)

        explained = point.grad_norm <= allowance * floor
        puzzling = self._stalled & progress.is_stuck(point) & ~explained
        certain = explained & (point.grad_norm <= POLICY.certain * floor)
        random = self._is_random(puzzling | (explained & ~certain), loss_floor)

        # The loss may have rounding of its own, far above that of the parameters.
        measured = self._measured(np.maximum(*sizes), puzzling & ~random)
        floor = np.fmax(floor, measured.gradient)
        found = np.where(np.isnan(measured.loss), loss_floor * ~random, measured.loss)
        loss_noise = np.where(
            puzzling, np.maximum(found, progress.loss_noise / 2), progress.loss_noise
        )

        explained = (point.grad_norm <= allowance * floor) | progress.has_vanished(point)
        rounding = self._stalled & explained & ~random
        failed = self._stalled & ~rounding & progress.is_hopeless(point)
        return Finding(rounding, failed, random, loss_noise, self._contradicted)

    def _at(self, step: Number, going: Flag) -> tuple[Number, Number]:
        return self._around.at(np.where(going, np.minimum(step, self._around.longest_step), 0.0))

    def _expected(self, sizes: tuple[Number, Number]) -> Rounding:
        """The errors that one rounding error of the parameters causes in the gradient and the loss.

        They are estimated from the curvature along the gradient.
        """
        point = self._point
        best = Rounding(np.zeros(self._stalled.shape), np.zeros(self._stalled.shape))
        for size in sizes:
            if not (going := self._stalled & (size > 0)).any():
                continue
            step = np.minimum(NEAR_ULPS * point.eps * size, self._around.longest_step)
            curvature = np.abs(self._at(step, going)[1] + point.grad_norm) / step
            error = point.eps * curvature * size
            found = Rounding(error, 8 * error * size)
            greater = going & np.isfinite(found.gradient) & (found.gradient > best.gradient)
            best = Rounding(*np.where(greater, np.array(found), np.array(best)))
        return best

    def _is_random(self, asked: FlagArray, loss_floor: Number) -> FlagArray:
        if not asked.any():
            return asked
        point = self._point
        loss, change = self._around.repeat()
        margin = LOSS_ULPS * point.eps * magnitude(point.loss) + loss_floor
        return asked & negate((change < 0.1) & (magnitude(loss - point.loss) <= margin))

    def _measured(self, size: Number, going: FlagArray) -> Rounding:
        """The noise of the gradient and of the loss, measured on a short grid.

        The grid lies a little off the point, since a run tends to stall at kinks. It widens until
        the loss clearly changes along it. Third differences of the loss then hold its noise and
        little else, even if the gradient is wrong. That noise is NaN if the loss never changes.
        """
        point = self._point
        gradient, loss = np.full((2, *going.shape), math.nan)
        size = np.where(size > 0, size, 1.0)
        spacing = np.maximum(4 * point.eps, self._grain) * size
        ulps, start = spacing / (self._grain * size), NEAR_ULPS * point.eps * size
        while going.any():
            steps = [np.where(going, start + k * spacing, 0.0) for k in range(POLICY.grid)]
            losses, slopes, changes = self._around.sample(steps)
            ends = (
                Trial(0.0, losses[0], slopes[0]),
                Trial(steps[-1] - steps[0], losses[-1], slopes[-1]),
            )
            self._contradicted |= going & contradicts(*ends, LOSS_ULPS * point.eps)
            rough, spread = np.abs(np.diff(losses, 3, axis=0)).max(0), np.ptp(losses, axis=0)
            loss = np.where(going & (spread > 0), np.fmax(loss, 4 * rough), loss)
            # The second smallest change is used, since one or two kinks cannot spoil it.
            if np.isnan(gradient).all():
                gradient = np.where(
                    going, np.sort(changes, axis=0)[1] * point.grad_norm / ulps, gradient
                )
            spacing = 16 * spacing
            resolved = (rough < 0.1 * spread) | np.isnan(spread)
            going = going & ~resolved & (POLICY.grid * spacing < np.maximum(size, 1.0))
        return Rounding(gradient, loss)
