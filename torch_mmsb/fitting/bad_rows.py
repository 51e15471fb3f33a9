"""Finds the row that makes the loss or its gradient undefined.

In a distributed fit the ranks search in lockstep, each in its own shard, and share every decision.
They must, because DDP's forward pass is a collective, and its backward pass spreads a NaN to all.
"""

import torch
from torch import Tensor

from ..closure.errors import is_numerical
from ..closure.objective import BudgetSpent
from ..distributed.shards import local
from .minibatches import Minibatches

NO_LABELS = (
    "The loss of a chunk is undefined, though no row of it spoils other chunks. If it has no "
    "labels, return (mean, weight), with the count of labels as the weight."
)


def explain_undefined(batches: Minibatches, error: Exception | None) -> str:
    """Why the batch's loss is undefined, or "" if all rows seem to be bad.

    If the loss has raised an `error`, it is raised again, and names the bad row if one is found.
    """
    parameters = batches.loss.parameters
    gradients = [parameter.grad for parameter in parameters]
    search = _Search(batches)
    try:
        row = search.run()
    except BudgetSpent:
        row, search.saw_good_and_bad = None, False
    finally:
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient
    if error is not None and row:
        raise ValueError(f"{row} makes the loss undefined: {error}") from error
    if error is not None:
        raise error
    if row:
        return f"{row} has a non-finite loss or gradient."
    return NO_LABELS if search.saw_good_and_bad else ""


class _Search:
    def __init__(self, batches: Minibatches) -> None:
        self._batches, self._loss, self._ranks = batches, batches.loss, batches.ranks
        self.saw_good_and_bad = False

    def run(self) -> str | None:
        """Find a bad row by bisection and return its name, or `None` if none can be singled out."""
        first: dict[bool, Tensor] = {}
        for rows, _, _ in self._batches.each_chunk():
            first.setdefault(self._is_bad(rows), rows)
            if len(first) == 2:
                break
        if True not in first or (good := self._few_good(first.get(False), first[True])) is None:
            return None
        self.saw_good_and_bad = True
        # A row without labels has an undefined loss on its own, but does not spoil good rows. So
        # the suspects are always tested together with some good rows.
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

    def _convict(self, suspect: Tensor, good: Tensor) -> str | None:
        """Name the first suspect that spoils the good rows. The ranks test theirs in turn."""
        ranks, own = self._ranks, [int(self._loss.rows.in_data(suspect))]
        for rank, (row,) in enumerate(ranks.gather(own)):
            if self._is_bad(torch.cat([suspect, good]) if rank == ranks.rank else good):
                source = f"the shard of rank {rank}" if ranks.is_distributed else "the data"
                return f"Row {row} of {source}"
        return None

    def _can_halve(self, rows: Tensor) -> bool:
        return self._ranks.anyone(len(rows) > 1)

    def _is_bad(self, rows: Tensor) -> bool:
        # The fit has already failed, so `max_passes` is ignored, but `max_eval` is a hard limit.
        if self._batches.budget.evaluations >= self._batches.budget.max_eval:
            raise BudgetSpent
        self._batches.budget.spend(0)
        for parameter in self._loss.parameters:
            parameter.grad = None
        if len(rows) == 1:  # Batch norm refuses a single row.
            rows = rows.repeat(2)
        try:
            mean, weight = self._loss(rows, seed=0, divisor=len(rows))
        except Exception as error:
            if self._ranks.is_distributed or not is_numerical(error):
                raise
            return True
        gradients = (local(p.grad).to_dense() for p in self._loss.parameters if p.grad is not None)
        values = [mean * weight] if weight else []
        return self._ranks.anyone(not all(t.isfinite().all() for t in (*values, *gradients)))


def _halves(rows: Tensor) -> tuple[Tensor, ...]:
    return rows.tensor_split(2) if len(rows) > 1 else (rows, rows)
