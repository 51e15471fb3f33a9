"""Two trial calls on a few rows, which show the loss's memory, its precision and its modules."""

import weakref
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ..arrays.sizes import sizes
from ..closure.statistics import watching_modules
from .budget import Budget
from .chunk import ChunkLoss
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


class MemoryMeter(TorchDispatchMode):
    """Tracks the memory of the tensors that are created while it is active.

    Unlike autograd, it also sees frozen layers, and layers under activation checkpointing.

    Attributes:
        peak: The most bytes that those tensors have held at once, summed over all devices.
        eps: The machine epsilon of the coarsest dtype seen, and at least that of float32.
    """

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call, unused-ignore]
        self.peak, self._held, self.eps = 0, 0, torch.finfo(torch.float32).eps

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise torch imports dynamo, which takes seconds.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        returned = func(*args, **(kwargs or {}))
        known = {tensor.untyped_storage() for tensor in _dense_tensors((args, kwargs))}
        for output in _dense_tensors(returned):
            if (storage := output.untyped_storage()) not in known:
                known.add(storage)
                self._hold(storage.nbytes())
                weakref.finalize(storage, self._hold, -storage.nbytes())
            if output.dtype in (torch.float16, torch.bfloat16):
                self.eps = max(self.eps, torch.finfo(output.dtype).eps)
        return returned

    def _hold(self, size: int) -> None:
        self._held += size
        self.peak = max(self.peak, self._held)


def _dense_tensors(tree: Any) -> list[Tensor]:
    tensors = (leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor))
    return [t for t in tensors if t.layout is torch.strided and not t.is_nested]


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
