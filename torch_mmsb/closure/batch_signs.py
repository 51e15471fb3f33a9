"""Tells from a loop's steps whether its closures are batches of one data set.

On batches, each step fits its own rows, and the next closure takes that gain back. Three other
kinds of loop change their closure too, and must keep the paper's steps:

- In EM, alternating minimization or a rising penalty, the loss changes smoothly.
- In tracking, the answers drift, and do not scatter about one point.
- In a series of separate problems, each step converges, or the answers have nothing in common.

The figures in this module are from `tests/optim/test_averaging.py` and the tuning models of
`benchmarks.loops`.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..distributed.shards import local
from .objective import Objective

MEMORY = 10  # The means cover about this many steps, and no fewer are judged.
# The least share of the steps at which the first loss turns from rising to falling, or back. It is
# 2/3 for independent batches, and 0 for a smooth change.
ROUGH = 0.3
LOST = 0.8  # The least share of the gains that the changes of closure take back.
# The cosine between successive steps is 1 for a drift, −1/2 for a scatter about one point, and near
# 0 for a random walk. A network's is between −0.2 and 0.2.
CLEAR_COSINE = 0.3
# A step has nearly solved its problem if its last iteration adds less than this share to its path.
# For networks the share is mostly above 0.01, even where they fit a batch perfectly.
NEARLY_SOLVED = 2e-3
# The answers have something in common if the first step gained this many times as much as others.
COMMON = 2.0
SKETCH = 12  # The count of sums that stand in for the point. One cosine is then right to about 0.3.


@dataclass
class Loop:
    """What a run knows of the user's loop. Each field is in the checkpoint."""

    age: int = 0  # The count of averaged steps.
    first_length: float = 0.0  # The usual length of an averaged step's first iteration.
    is_random: bool = False  # Whether two calls at one point have given different losses.
    repeats: int = 0  # The steps in a row that began at the loss at which the last one ended.

    # These describe the plain steps since the closure began to change. Most are running means.
    steps: int = 0
    first_gain: float = 0.0
    last_start: float = 0.0  # The loss at the start of the last step.
    last_change: float = 0.0  # Its difference from that of the step before.
    turns: float = 0.0
    gain: float = 0.0
    rise: float = 0.0  # From the end of one step to the start of the next.
    converged: float = 0.0
    nearly_solved: float = 0.0
    cosine: float = 0.0
    point: tuple[float, ...] = (0.0,) * SKETCH
    move: tuple[float, ...] = (0.0,) * SKETCH

    def note_first(self, start: float, end: float) -> None:
        self.steps, self.first_gain, self.last_start = 1, start - end, start

    def note(
        self,
        losses: tuple[float, float, float],
        lengths: list[float],
        converged: bool,
        point: list[float],
    ) -> None:
        """Record a step on a new closure.

        Args:
            losses: Those at the end of the step before, and at the start and the end of this one.
            lengths: Those of its iterations.
            converged: Whether the step has converged.
            point: The `sketch` of the parameters.
        """
        before, start, end = losses
        change, move = start - self.last_start, np.subtract(point, self.point) * (self.steps > 1)
        norms = float(np.linalg.norm(move) * np.linalg.norm(self.move))
        seen = {
            "turns": change * self.last_change < 0,
            "gain": start - end,
            "rise": start - before,
            "converged": converged,
            "nearly_solved": sum(lengths[-1:]) <= NEARLY_SOLVED * sum(lengths),
            "cosine": float(move @ self.move) / norms if norms else 0.0,
        }
        for name, value in seen.items():
            mean = getattr(self, name)
            setattr(self, name, mean + (value - mean) / min(self.steps, MEMORY))
        self.last_start, self.last_change = start, change
        self.point, self.move = tuple(point), tuple(move.tolist())
        self.steps += 1

    @property
    def may_be_batches(self) -> bool:
        """Whether the steps would look like this on batches."""
        if self.steps <= MEMORY or self.turns < ROUGH or not self.rise > LOST * self.gain > 0:
            return False
        if self.nearly_solved > 0.5:
            return self.cosine < -CLEAR_COSINE and self.first_gain > COMMON * self.gain
        return self.cosine < CLEAR_COSINE

    @property
    def are_batches(self) -> bool:
        """A step that has converged keeps its answer, since it may be a refit or a new target."""
        return self.may_be_batches and self.converged < 0.5


def sketch(objective: Objective) -> list[float]:
    """Sums of the parameters' entries with fixed, irregular signs. They roughly preserve angles."""
    sums = np.zeros(SKETCH)
    for number, parameter in enumerate(objective.parameters):
        sums += np.roll(_signed_sums(local(parameter), number).tolist(), number)
    return objective.agree(sums.tolist())


def _signed_sums(values: Tensor, seed: int) -> Tensor:
    entries = (torch.view_as_real(values) if values.is_complex() else values).reshape(-1)
    height = math.ceil(len(entries) / SKETCH)
    table = torch.nn.functional.pad(entries, (0, height * SKETCH - len(entries)))
    signs = torch.from_numpy(np.random.default_rng(seed).choice([-1.0, 1.0], height)).to(table)
    return signs @ table.view(height, SKETCH)
