"""The user's loss, data and model: what must be done for them before a fit, and after it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..closure.ranks import Ranks
from .batches import Batches
from .chunk import ChunkLoss
from .chunking import chunks_to_check, depends_on_chunks
from .dry_run import dry_run, uncompiled
from .generators import Generators
from .modules import Modules
from .policy import ChunkPolicy
from .rows import Rows


class Problem:
    """Making one checks the data, and does not yet call the loss."""

    def __init__(
        self,
        loss_fn: Callable[..., Any],
        data: Any,
        collate_fn: Callable[[list[Any]], Any] | None,
        parameters: list[Tensor],
        ranks: Ranks | None,
        policy: ChunkPolicy,
    ) -> None:
        self._ranks, self._policy, self.modules = ranks, policy, Modules()
        count = 0
        try:
            with Generators(parameters).all_seeded(0), _as_in_the_fit():  # A sampler may shuffle.
                rows = Rows(data, collate_fn, parameters)
            count = rows.count
        finally:  # The other ranks must hear of a fault too.
            counts = ranks.gather([count]) if ranks else []
        if [0] in counts:
            raise ValueError(f"The data of rank {counts.index([0])} are empty or malformed.")
        self._loss = ChunkLoss(loss_fn, rows, parameters, Generators(parameters))

    def prepare(self, params: Any, chunk_size: int | None, seed: int) -> Batches:
        if isinstance(params, nn.Module):
            self.modules.add(params)
        chunk_size = chunk_size or self._loss.rows.batch_size
        with _as_in_the_fit():
            needs = dry_run(self._loss, chunk_size, self.modules, self._policy)
            self.modules.restore_statistics()
        self._eps, used = needs.eps, [needs.rows_used]
        self._batches = batches = Batches(self._loss, needs.chunk_size, seed, self._ranks)
        batches.passes = sum(map(sum, self._ranks.gather(used) if self._ranks else [used]))
        batches.passes /= batches.total
        return batches

    def passes_to_finish(self) -> float:
        """What the two methods below will take."""
        batches = self._batches
        checked = chunks_to_check(batches, self._policy) / batches.chunks_of(batches.total)
        return 2 * checked + self._statistics_rows() / batches.total

    def update_statistics(self, wary: bool) -> None:
        """Running statistics move a tenth a call, so they lag far behind a fit's long steps."""
        if not (size := self._statistics_rows()):
            return
        self._batches.draw(size)
        calls = (partial(self._loss, rows, seed) for rows, seed, _ in self._batches.each_chunk())
        with _as_in_the_fit():
            statistics = self.modules.update_statistics(calls, wary)
            if self._ranks:
                self._ranks.share(statistics)

    def depends_on_chunks(self, first_loss: float) -> bool:
        """Just after a call on all the data. Dropout and batch norm are off, so not to blame."""
        if self.modules.always_mix_rows or not chunks_to_check(self._batches, self._policy):
            return False
        with _as_in_the_fit(), self.modules.evaluating(), uncompiled():
            return depends_on_chunks(self._batches, self._eps, first_loss, self._policy)

    def _statistics_rows(self) -> int:
        return min(self._batches.total, self._policy.statistics_rows) if self.modules.norms else 0


@contextmanager
def _as_in_the_fit() -> Iterator[None]:
    """The user's autocast holds, but must not keep casts of the parameters at another point."""
    torch.clear_autocast_cache()
    try:
        with torch.inference_mode(False):
            yield
    finally:
        torch.clear_autocast_cache()
