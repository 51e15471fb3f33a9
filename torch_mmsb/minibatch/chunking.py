"""Finds out whether a loss is a mean over rows. If it is not, chunks change its minimum."""

import math
import random
from contextlib import suppress

import numpy as np
from torch import Tensor

from ..arrays.ops import read
from .minibatches import Minibatches

CHECKED_ROWS, PARTS = 256, 8  # Chunks with so many rows together are each cut into so many parts.
# A random loss is drawn so often. A gap of so many standard errors has odds of 1 in 6000.
DRAWS, STANDARD_ERRORS = 6, 10

ADVICE = (
    "The loss depends on how the rows are cut into chunks, so this is not the fit of all the data "
    "at once. If its mean is divided by a count of labels or a sum of class weights, return "
    "(mean, weight), which is exact. If it is a sum, take the mean. If it couples the rows, as a "
    "contrastive or a Cox loss does, give a chunk_size that holds all the data."
)


def chunks_to_check(batches: Minibatches) -> int:
    """Of those of all the data. It is the same on all ranks."""
    chunks = batches.chunks_of(batches.total)
    if batches.loss.is_weighted or (chunks == 1 and not batches.ranks):
        return 0
    return min(chunks, math.ceil(CHECKED_ROWS * chunks / batches.total))


def depends_on_chunks(batches: Minibatches, eps: float, first_loss: float) -> bool:
    """Compare the loss of some chunks with that of their parts. False if the budget has no room.

    Args:
        eps: The precision of the loss's arithmetic.
        first_loss: That from before the fit. Rounding does not shrink as fast as the loss does.
    """

    def anyone(flag: bool) -> bool:
        return batches.ranks.anyone(flag) if batches.ranks else flag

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
    if not (anyone(abs(gap) > rounding) and is_granted(1, share)):
        return False
    if not anyone(abs(_gap(batches, chunks, draw=1)[0] - gap) > rounding):
        return True
    # The loss is random, so the gap must stand out from chance.
    ranks = batches.ranks.size if batches.ranks else 1
    if not is_granted(DRAWS, min(share, ranks * count * CHECKED_ROWS / batches.total)):
        return False
    few = [rows[:: math.ceil(len(rows) / CHECKED_ROWS)] for rows in chunks]
    gaps = np.array([_gap(batches, few, 2 + i)[0] for i in range(DRAWS)])
    chance = STANDARD_ERRORS * gaps.std(ddof=1) / math.sqrt(len(gaps))
    return anyone(bool(abs(gaps.mean()) > rounding + chance))


def _gap(batches: Minibatches, chunks: list[Tensor], draw: int) -> tuple[float, float]:
    """By how much cutting the chunks into parts changes their loss, and the size of that loss."""
    parts = [part for rows in chunks for part in _cut(rows)]
    whole, _ = _mean_over(batches, chunks, f"{draw} whole")
    cut, size = _mean_over(batches, parts, f"{draw} cut")
    if missing := PARTS * len(chunks) - len(parts):  # These calls were counted, alike on all ranks.
        _mean_over(batches, parts[:1] * missing, "")
    return cut - whole, size


def _cut(rows: Tensor) -> tuple[Tensor, ...]:
    """Into stretches, which differ most if the data are sorted.

    None is a single row if that can be helped, since `squeeze()` breaks on one.
    """
    return rows.tensor_split(min(PARTS, len(rows) // 2 if len(rows) >= 4 else len(rows)))


def _mean_over(batches: Minibatches, pieces: list[Tensor], seed: str) -> tuple[float, float]:
    """Of the losses, and of their sizes.

    Some have no answer: a part may lack labels, or a model may give no loss in evaluation mode.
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
