"""Finds out whether a loss is a mean over rows. If it is not, chunks change its minimum."""

import math
import random
from contextlib import suppress

import numpy as np
from torch import Tensor

from ..arrays.ops import read
from .minibatches import Minibatches

# The check takes enough chunks to hold CHECKED_ROWS rows, and cuts each into PARTS parts.
CHECKED_ROWS, PARTS = 256, 8
# A random loss is evaluated DRAWS times, and its mean gap must exceed STANDARD_ERRORS standard
# errors. That happens by chance about once in 6000 checks.
DRAWS, STANDARD_ERRORS = 6, 10

ADVICE = (
    "The loss depends on how the rows are cut into chunks, so this is not the fit of all the data "
    "at once. If its mean is divided by a count of labels or a sum of class weights, return "
    "(mean, weight), which is exact. If it is a sum, take the mean. If it couples the rows, as a "
    "contrastive or a Cox loss does, give a chunk_size that holds all the data."
)


def chunks_to_check(batches: Minibatches) -> int:
    """How many chunks of the whole data set the check needs. It is the same on all ranks."""
    chunks = batches.chunks_of(batches.total)
    if batches.loss.is_weighted or (chunks == 1 and not batches.ranks.is_distributed):
        return 0
    return min(chunks, math.ceil(CHECKED_ROWS * chunks / batches.total))


def depends_on_chunks(batches: Minibatches, eps: float, first_loss: float) -> bool:
    """Whether the loss of some chunks differs from that of their parts.

    It returns False if the budget has no room for the comparison.

    Args:
        eps: The machine epsilon of the loss's arithmetic.
        first_loss: The loss before the fit. It enters the estimate of the rounding error, which
            does not shrink as fast as the loss does.
    """

    def is_granted(gaps: int, share: float) -> bool:
        return batches.budget.grant_check(2 * gaps * share, gaps * count * (1 + PARTS))

    # Rare rows with large weights are most likely to be where the loss is highest.
    count = min(chunks_to_check(batches), batches.chunks_of(batches.size))
    chunks, share = (
        batches.highest_chunks(count),
        batches.share * count / batches.chunks_of(batches.size),
    )
    if not is_granted(1, share):
        return False
    gap, size = _gap(batches, chunks, draw=0)
    rounding = eps ** (2 / 3) * math.sqrt(size * max(size, abs(first_loss))) + eps
    if not (batches.ranks.anyone(abs(gap) > rounding) and is_granted(1, share)):
        return False
    if not batches.ranks.anyone(abs(_gap(batches, chunks, draw=1)[0] - gap) > rounding):
        return True
    # The loss is random, so the gap must stand out from chance.
    if not is_granted(DRAWS, min(share, batches.ranks.size * count * CHECKED_ROWS / batches.total)):
        return False
    few = [rows[:: math.ceil(len(rows) / CHECKED_ROWS)] for rows in chunks]
    gaps = np.array([_gap(batches, few, 2 + i)[0] for i in range(DRAWS)])
    chance = STANDARD_ERRORS * gaps.std(ddof=1) / math.sqrt(len(gaps))
    return batches.ranks.anyone(bool(abs(gaps.mean()) > rounding + chance))


def _gap(batches: Minibatches, chunks: list[Tensor], draw: int) -> tuple[float, float]:
    """By how much cutting the chunks into parts changes their loss, and the size of that loss."""
    parts = [part for rows in chunks for part in _cut(rows)]
    whole, _ = _mean_over(batches, chunks, f"{draw} whole")
    cut, size = _mean_over(batches, parts, f"{draw} cut")
    # The budget charges every rank for PARTS calls a chunk, so the missing calls are made too.
    if missing := PARTS * len(chunks) - len(parts):
        _mean_over(batches, parts[:1] * missing, "")
    return cut - whole, size


def _cut(rows: Tensor) -> tuple[Tensor, ...]:
    """Split the rows into consecutive parts, which differ most if the data are sorted.

    Parts of a single row are avoided where possible, since they break a loss that uses `squeeze()`.
    """
    return rows.tensor_split(min(PARTS, len(rows) // 2 if len(rows) >= 4 else len(rows)))


def _mean_over(batches: Minibatches, pieces: list[Tensor], seed: str) -> tuple[float, float]:
    """The mean loss and the mean absolute loss of these pieces, weighted by their row counts.

    Pieces without a finite loss are skipped. A part may lack labels, or a model may return no loss
    in evaluation mode.
    """
    seeds, counts, means = random.Random(seed), [], []
    for rows in pieces:
        with suppress(Exception):
            means.append(batches.loss(rows, seeds.getrandbits(62)).mean)
            counts.append(len(rows))
    known = [(n, mean) for n, mean in zip(counts, read(means), strict=True) if math.isfinite(mean)]
    total = sum(n for n, _ in known) or math.nan
    terms = [n * mean for n, mean in known]
    return sum(terms) / total, sum(map(abs, terms)) / total
