"""Two trial calls on a few rows, which show the loss's memory, its precision and its modules."""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..arrays.sizes import sizes
from ..closure.statistics import watching_modules
from .budget import Budget
from .chunk import ChunkLoss
from .memory import MemoryMeter
from .modules import Modules
from .sampler import sample

# The smallest `max_eval` for a dry run. With less, no call would be left for the result.
LEAST_MAX_EVAL = 3
BUDGET_SHARE = 0.05  # The largest share of `max_passes` that the dry run may use.
FEWEST_ROWS = 2  # Batch norm refuses a single row.
TRIAL_ROWS = 32  # The most rows on which the memory is measured.
# The largest chunk that is chosen. At this size the overhead of a call is negligible even for a
# small network.
MOST_ROWS = 4096


class Needs(NamedTuple):
    chunk_size: int
    eps: float  # The machine epsilon of the loss's coarsest dtype, and at least that of float32.
    calls: list[int]  # The row count of each call that was made.


def dry_run(loss: ChunkLoss, chunk_size: int | None, modules: Modules, budget: Budget) -> Needs:
    """Add the modules that the loss calls to `modules`, and choose any missing chunk size."""
    if budget.max_eval < LEAST_MAX_EVAL:
        return Needs(chunk_size or TRIAL_ROWS, MemoryMeter().eps, [])
    affordable = max(FEWEST_ROWS + 1, BUDGET_SHARE * budget.max_passes * loss.rows.count)
    rows = sample(loss.rows.count, int(min(TRIAL_ROWS, chunk_size or TRIAL_ROWS, affordable)))
    few, memory = rows[:FEWEST_ROWS], sizes().chunk_bytes
    with watching_modules(modules.add):
        first = _measure(loss, few)
        if chunk_size:
            return Needs(chunk_size, first.eps, [len(few)])
        # Some memory does not grow with the rows, such as autocast's copies of the weights.
        fitting = len(few) * memory // max(first.peak, 1)
        more = rows[: max(fitting, len(few) + 1)]
        second = _measure(loss, more)
    growth = second.peak - first.peak
    fitting = memory * (len(more) - len(few)) // growth if growth > 0 else MOST_ROWS
    return Needs(max(FEWEST_ROWS, min(fitting, MOST_ROWS)), first.eps, [len(few), len(more)])


def _measure(loss: ChunkLoss, rows: Tensor) -> MemoryMeter:
    torch.clear_autocast_cache()
    # Errors are ignored here. The loss may work only on all the rows, or use an operator that the
    # meter cannot trace, such as flex attention. A real fault will raise again in the fit.
    with MemoryMeter() as meter, suppress(Exception):
        loss(rows, seed=0)
    return meter
