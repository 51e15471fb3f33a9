"""Notices a loop over small batches, where each step fits its own batch and forgets the rest."""

import math
from collections import deque

# The number of steps that are judged together. A shorter loop may well be meant to fit each target
# in turn.
WINDOW = 25
# The warning needs the changes of batch to undo more than this share of what the steps gain. A loop
# that is still making progress loses less.
LOST_SHARE = 0.8
# The warning also needs the median rise at a change of batch to exceed this share of the loss, and
# of all progress so far. Otherwise the batches agree well enough with each other.
SIZE = 0.2

ADVICE = (
    "The loss changes from step to step, and what each step gains on its batch is lost on the "
    "next. A line search fits one batch as well as it can, so on small batches it forgets the rest "
    "of the data. In a loop over small batches use torch_mmsb.RiemannianSOAP, or give all the data "
    "to torch_mmsb.fit."
)


class Forgetting:
    def __init__(self) -> None:
        self._first = math.nan
        self._steps: deque[tuple[float, float]] = deque(maxlen=WINDOW + 1)

    def shows_after(self, start: float, end: float) -> bool:
        """Record the losses before and after a step, and tell whether the loop is forgetting."""
        if not math.isfinite(start + end):
            return False
        self._first = self._first if self._steps else start
        self._steps.append((start, end))
        if len(self._steps) <= WINDOW:
            return False
        starts, ends = zip(*self._steps, strict=True)
        gains = [before - after for before, after in zip(starts[:-1], ends, strict=False)]
        losses = [new - old for new, old in zip(starts[1:], ends, strict=False)]
        level = sum(starts) / len(starts)
        usual = sorted(map(min, gains, losses))[WINDOW // 2]
        scale = max(abs(level), self._first - level)
        return sum(losses) > LOST_SHARE * sum(gains) and usual > SIZE * scale
