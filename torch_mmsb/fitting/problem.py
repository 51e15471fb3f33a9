"""The user's loss, data and model: what must be done for them before a fit, and after it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from ..closure.switches import UNCOMPILED
from ..distributed.ranks import Job
from .bad_rows import explain_undefined
from .budget import OVERDRAFT, Budget
from .chunk import ChunkLoss
from .chunking import chunks_to_check, depends_on_chunks
from .dry_run import FEWEST_ROWS, dry_run
from .generators import Generators
from .loaders import require_plain_batches
from .minibatches import Minibatches
from .modules import Modules
from .rows import Rows

# The most rows from which running statistics are recomputed after a fit. They give a mean to within
# 0.6% of a standard deviation.
STATISTICS_ROWS = 2**15


def read_rows(
    data: Any,
    collate_fn: Callable[[list[Any]], Any] | None,
    parameters: list[Tensor],
    generators: Generators,
    ranks: Job,
) -> Rows:
    """Wrap the data in `Rows`. If the data of one rank are faulty, all ranks raise."""
    count = 0
    try:
        with generators.all_seeded(0), _as_in_the_fit():  # A sampler may shuffle.
            if isinstance(data, DataLoader):
                require_plain_batches(data, generators)
            rows = Rows(data, collate_fn, parameters)
        generators.were_used = False
        count = rows.count
    finally:
        counts = ranks.gather([count])
    if [0] in counts:
        raise ValueError(f"The data of rank {counts.index([0])} are empty or malformed.")
    return rows


class Problem:
    """The batches and the modules of a fit, and the checks that follow it.

    The constructor makes a dry run. The checks expect that the last call was on all the data.
    """

    def __init__(
        self,
        loss: ChunkLoss,
        params: Any,
        chunk_size: int | None,
        seed: int,
        ranks: Job,
        budget: Budget,
    ) -> None:
        self._modules = Modules()
        if isinstance(params, nn.Module):
            self._modules.add(params)
        with _as_in_the_fit():
            found = dry_run(loss, chunk_size or loss.rows.batch_size, self._modules, budget)
            self._modules.restore_statistics()
        own, self._eps = [sum(found.calls), len(found.calls)], found.eps
        rows, calls = zip(*ranks.gather(own), strict=True)
        self.batches = Minibatches(loss, found.chunk_size, seed, ranks, budget)
        budget.spend(sum(rows) / self.batches.total, max(calls))

    def cost_of_checks(self) -> tuple[float, int]:
        """The passes and evaluations to reserve for `depends_on_chunks` and `update_statistics`."""
        batches, rows = self.batches, self._statistics_rows()
        checked = chunks_to_check(batches) / batches.chunks_of(batches.total)
        passes = 2 * checked + rows / batches.total
        return min(passes, (OVERDRAFT - 1) * batches.budget.max_passes), int(rows > 0)

    @contextmanager
    def guarding_buffers(self) -> Iterator[None]:
        try:
            yield
        finally:
            self._modules.restore_spoiled_buffers()

    def explain_undefined(self, error: Exception | None) -> str:
        with _as_in_the_fit(), UNCOMPILED:
            return explain_undefined(self.batches, error)

    def depends_on_chunks(self, first_loss: float) -> bool:
        """Whether chunking changes the loss, with dropout and batch norm in evaluation mode."""
        if self._modules.always_mix_rows or not chunks_to_check(self.batches):
            return False
        with _as_in_the_fit(), self._modules.evaluating(), UNCOMPILED:
            return depends_on_chunks(self.batches, self._eps, first_loss)

    def update_statistics(self, wary: bool) -> None:
        """Recompute the running statistics of the norm layers at the fitted parameters.

        By default they move only a tenth of the way in each call, so they lag far behind a fit.
        """
        batches = self.batches
        self._modules.restore_spoiled_buffers()
        size = int(min(self._statistics_rows(), batches.budget.passes_for_checks * batches.total))
        if size < FEWEST_ROWS or not batches.budget.grant_check(size / batches.total, 1):
            return
        batches.draw(size)
        calls = (partial(batches.loss, rows, seed) for rows, seed, _ in batches.each_chunk())
        with _as_in_the_fit():
            batches.ranks.share(self._modules.update_statistics(calls, wary))

    def _statistics_rows(self) -> int:
        return min(self.batches.total, STATISTICS_ROWS) if self._modules.norms else 0


@contextmanager
def _as_in_the_fit() -> Iterator[None]:
    """Leave inference mode and keep the user's autocast, but clear its stale parameter casts."""
    torch.clear_autocast_cache()
    try:
        with torch.inference_mode(False):
            yield
    finally:
        torch.clear_autocast_cache()
