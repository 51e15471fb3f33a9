"""The last checks of a point that seems to be a minimum, for a gain that the run could not see."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..arrays.numbers import Flag, Number, maximum, unboxed
from ..engine.cone import widening_direction
from ..engine.neighbourhood import Neighbourhood
from ..engine.plateau import Plateau
from ..result import Status
from .convergence import gain_left, loss_scale
from .descent import Descent
from .line_search import Trial


@dataclass(frozen=True)
class VerificationPolicy:
    gain: float = 1e-9  # Of the loss's scale: the least that is worth going on for,
    margin: float = 100.0  # and the same in multiples of what the stopping test has left.
    growth: float = 1e3  # Of a trial along which the slope has not changed.
    trials: int = 4  # They find a unit that is off by 1e9.
    bisections: int = 8  # They find the way back from a rate that is 250 times too large.


POLICY = VerificationPolicy()


class Descents(NamedTuple):
    problems: Flag
    trial: Trial  # Along the space's direction.
    slope: Number  # There at the start.


class Verification:
    def __init__(self, descent: Descent, problems: Flag) -> None:
        self._descent, self._around = descent, Neighbourhood(descent.space, problems)

    def _worthwhile(self) -> Number:
        run = self._descent.run
        by_test = run.settled == Status.CONVERGED.value
        least = maximum(POLICY.gain * loss_scale(run), 8 * run.progress.noise(run))
        return np.maximum(least, POLICY.margin * gain_left(run) * by_test)

    def neglected_directions(self) -> list[Tensor]:
        """The entries whose gradient the run has not changed, and the way off a boundary."""
        rows = self._around.neglected_direction(), widening_direction(self._descent.space)
        return [row for row in rows if row is not None]

    @np.errstate(all="ignore")
    def along(self, problems: Flag, row: Tensor) -> Descents:
        """Step in a direction of unknown units, as far as a worthwhile gain takes."""
        run, around = self._descent.run, self._around.of(problems)
        slope, norm = around.aim(row)
        slope, wanted = slope / norm, self._worthwhile()
        going, needed = problems & (slope < 0) & (wanted > 0), 4 * wanted / -slope
        step = np.minimum(needed, around.extent() / 2 + 1e-3 * run.progress.longest_step)
        found, trial = going & False, Trial(0.0, math.nan, math.nan)
        for _ in range(POLICY.trials):
            if not going.any():
                break
            trial = Trial(step, *around.at(np.where(going | found, step, 0.0)))
            found = found | going & (trial.loss < run.loss - wanted)
            going = going & ~found & (trial.slope < slope / 2) & (step < needed)
            step = np.where(going, np.minimum(POLICY.growth * step, needed), step)
        return Descents(unboxed(found), Trial(*map(unboxed, trial)), unboxed(slope))

    @np.errstate(all="ignore")
    def plateau(self, problems: Flag) -> Descents:
        """Take the entries that no longer affect the loss back the way that they came."""
        run, around = self._descent.run, self._around.of(problems)
        wanted, trial = self._worthwhile(), Trial(0.0, math.nan, math.nan)
        whole = Plateau(around, self._descent.origin, problems).aim_back(wanted)
        going = problems & (whole > 0)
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
        return Descents(unboxed(found), Trial(*map(unboxed, trial)), 0.0)
