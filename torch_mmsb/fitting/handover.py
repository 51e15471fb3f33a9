"""Finds out by a trial whether the line search can finish a fit.

Near a minimum, the decrease of the loss shrinks by a steady factor from call to call. On a neural
network it hardly shrinks at all. The trial begins on samples of the data, where calls are cheap and
still train the preconditioner. Without the samples, a badly scaled regression needs more passes.
"""

import bisect
import math
from collections.abc import Callable
from functools import partial

from ..manifolds.registry import kernels_of, manifold_of
from .budget import Limit
from .session import Session, Trace

# The first sample has at least FIRST_SAMPLE rows, and at least GROWTH rows for each entry of the
# parameters. Later samples grow by the factor GROWTH toward the whole data set.
FIRST_SAMPLE, GROWTH = 1024, 4
# The shares of the budget that the line search may spend before it must show that it converges.
# TRIAL_SHARE holds at first, and TRUSTED_SHARE once it has solved a sample. A slow start is then no
# sign of a network: non-negative least squares can take 100 calls to find its active set.
TRIAL_SHARE, TRUSTED_SHARE = 0.15, 0.5
# Within those shares, the line search gets PATIENT_CALLS calls, since the preconditioner can take
# 40 to learn the scales of raw data. A first batch of more than FIRST_SAMPLE rows gets fewer, but
# at least FEWEST_CALLS, below which a trial shows nothing. A model whose parameters all have bounds
# is not a network, so it gets all of TRUSTED_SHARE.
PATIENT_CALLS, FEWEST_CALLS = 48, 6
# A sample counts as solved when the last third of its calls has made less than this share of the
# total decrease. With a larger share, non-negative least squares takes more passes.
SOLVED = 1e-4
# The share by which two samples' losses may differ by chance. For a regression on FIRST_SAMPLE rows
# it is four standard errors.
SAMPLING_ERROR = 0.25


class Handover:
    """Runs the trial, and judges whether a run of the line search is converging.

    Args:
        limit: The limit on the budget for solving the samples.
    """

    def __init__(self, session: Session, limit: Limit) -> None:
        self._session, self._batches = session, session.batches
        self._limit, self._allowance = limit, limit.share(TRIAL_SHARE)
        self._for_samples, self._has_solved = limit.share(TRUSTED_SHARE), False
        self._losses: list[float] = []  # At the start and the end of the run on each sample.
        kernels = (kernel for p in session.parameters for kernel, _ in kernels_of(manifold_of(p)))
        self._has_edges = all(kernel.has_edges for kernel in kernels)
        entries = sum(parameter.numel() for parameter in session.parameters)
        self._samples = _sample_sizes(session.batches.total, entries)

    def is_promising(self) -> bool:
        """Whether the trial is affordable and solves all samples. If not, its moves are undone."""
        session, total = self._session, self._batches.total
        calls = self._allowance.calls_left(min(self._samples, default=total) / total)
        if calls < FEWEST_CALLS or not session.iterations_left:
            return False
        before, solves_all = session.snapshot(), False
        try:
            solves_all = all(map(self._solves, self._samples))
        finally:
            if not solves_all:
                before.restore()
        return solves_all

    def _solves(self, size: int) -> bool:
        """Whether the line search converges on a new sample of this size.

        A sample that the budget cannot pay for, or whose loss is undefined, counts as solved.
        """
        session = self._session
        self._batches.draw(size)
        if self._for_samples.calls_left(self._batches.share) < FEWEST_CALLS:
            return True
        is_converging = self.test()

        def goes_on(trace: Trace) -> bool:
            is_solved = trace[-1][0] >= FEWEST_CALLS and self._late_share(trace) < SOLVED
            return is_converging(trace) and not is_solved

        session.search(self._for_samples, goes_on, is_shown=False)
        if not session.trace:
            return True
        self._losses += session.trace[0][1], session.trace[-1][1]
        self._has_solved = is_converging(session.trace) and not self._has_overfitted(size)
        return self._has_solved

    def _has_overfitted(self, size: int) -> bool:
        """Whether the trial loses more on new rows than it has gained on its samples.

        That happens if a sample is separable and the data are not.
        """
        batches = self._batches
        batches.draw(size)
        if not self._limit.calls_left(batches.share):
            return False
        first, last = self._losses[0], self._losses[-1]
        return self._session.loss() > first + abs(first - last) + SAMPLING_ERROR * abs(first)

    def test(self) -> Callable[[Trace], bool]:
        """A function that tells from its trace whether a run on the present batch should go on."""
        batches = self._batches
        if self._session.learns_whole_hessian:
            patience = math.inf
        elif self._has_solved:
            affordable = self._limit.share(TRUSTED_SHARE).calls_left(batches.share)
            patience = min(affordable, math.inf if self._has_edges else PATIENT_CALLS)
        else:
            affordable = self._allowance.calls_left(batches.share)
            patience = min(affordable, PATIENT_CALLS * min(1, FIRST_SAMPLE / batches.size))
        return partial(self._is_converging, patience=max(FEWEST_CALLS, patience))

    def _is_converging(self, trace: Trace, patience: float) -> bool:
        """Whether `_late_share` is below 2/n after n calls. It is not tested before `patience`.

        After 12 calls on all the data, that share is below 0.1 for regressions and principal
        components, and above 0.4 for small networks.
        """
        calls = trace[-1][0]
        return calls < patience or self._late_share(trace) * calls < 2

    def _late_share(self, trace: Trace) -> float:
        """The share of a run's decrease that the last third of its calls has made, beyond noise."""
        (_, first), (calls, last) = trace[0], trace[-1]
        _, earlier = trace[max(0, bisect.bisect(trace, (2 * calls / 3, math.inf)) - 1)]
        return (earlier - last - self._session.noise) / (first - last) if first > last else 0.0


def _sample_sizes(total: int, entries: int) -> list[int]:
    first, sizes = max(FIRST_SAMPLE, GROWTH * entries), list[int]()
    while (total := total // GROWTH) >= first:
        sizes.insert(0, total)
    return [first, *(size for size in sizes if size > 1.5 * first)] if sizes else []
