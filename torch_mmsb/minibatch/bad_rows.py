"""Finds the row that makes the loss or its gradient undefined.

The ranks search in step, each in its own shard, and every decision is shared. DDP's forward pass is
a collective, and its backward pass spreads a NaN to all.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..closure.errors import is_numerical
from .batches import Batches


class Culprit(NamedTuple):
    """`row` is `None` if a chunk is undefined, but none of its rows spoils another chunk."""

    rank: int
    row: int | None
    own: int | None = None


def find_bad_row(batches: Batches) -> Culprit | None:
    """In the present batch. `None` if no chunk is bad, or if all rows seem to be."""
    parameters = batches.loss.parameters
    gradients = [parameter.grad for parameter in parameters]
    try:
        return _Search(batches).run()
    finally:
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient


class _Search:
    def __init__(self, batches: Batches) -> None:
        self._batches, self._loss, self._ranks = batches, batches.loss, batches.ranks

    def run(self) -> Culprit | None:
        first: dict[bool, Tensor] = {}
        for rows, _, _ in self._batches.each_chunk():
            first.setdefault(self._is_bad(rows), rows)
            if len(first) == 2:
                break
        if True not in first or (good := self._few_good(first.get(False), first[True])) is None:
            return None
        # Rows with no labels are undefined by themselves, but not beside good ones.
        suspects = first[True]
        while self._can_halve(suspects):
            left, right = _halves(suspects)
            suspects = left if self._is_bad(torch.cat([left, good])) else right
        return self._convict(suspects, good)

    def _few_good(self, good: Tensor | None, bad: Tensor) -> Tensor | None:
        rows = bad if good is None else good
        while self._can_halve(rows):
            left, right = _halves(rows)
            if not self._is_bad(left):
                rows = good = left
            elif not self._is_bad(right):
                rows = good = right
            else:
                rows = left
        return good

    def _convict(self, suspect: Tensor, good: Tensor) -> Culprit:
        """The ranks take turns to add their suspect."""
        own_rank = self._ranks.rank if self._ranks else 0
        own = [int(self._loss.rows.in_data(suspect))]
        for rank, (row,) in enumerate(self._ranks.gather(own) if self._ranks else [own]):
            if self._is_bad(torch.cat([suspect, good]) if rank == own_rank else good):
                return Culprit(rank, row, row if rank == own_rank else None)
        return Culprit(own_rank, None)

    def _can_halve(self, rows: Tensor) -> bool:
        return self._anyone(len(rows) > 1)

    def _is_bad(self, rows: Tensor) -> bool:
        for parameter in self._loss.parameters:
            parameter.grad = None
        if len(rows) == 1:  # Batch norm refuses a single row.
            rows = rows.repeat(2)
        try:
            mean, weight = self._loss(rows, seed=0, divisor=len(rows))
        except Exception as error:
            if self._ranks or not is_numerical(error):
                raise
            return True
        gradients = (p.grad.to_dense() for p in self._loss.parameters if p.grad is not None)
        values = [mean * weight] if weight else []
        return self._anyone(not all(t.isfinite().all() for t in (*values, *gradients)))

    def _anyone(self, flag: bool) -> bool:
        return self._ranks.anyone(flag) if self._ranks else flag


def _halves(rows: Tensor) -> tuple[Tensor, ...]:
    return rows.tensor_split(2) if len(rows) > 1 else (rows, rows)
