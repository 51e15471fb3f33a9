"""Finds out by a trial whether the line search can finish a fit.

Near a minimum its gains shrink by a steady factor from call to call. On a network they hardly
shrink at all. The trial begins on samples, where it costs little and still teaches the
preconditioner. Without those, a regression in raw units takes twice the passes.
"""

import bisect
import math
from collections.abc import Callable
from functools import partial

from ..manifolds.registry import kernels_of, manifold_of
from .budget import Limit
from .search import Search, Trace
from .session import Session

# The first sample has at least this many rows, and this factor times the parameters' entries.
# The others rise by that factor toward all the data.
FIRST_SAMPLE, GROWTH = 1024, 4
# The line search may spend the first share of the budget before it has to show that it converges.
# Once it has solved a sample, it may spend the second share, since a hard start is then no sign of
# a network: non-negative least squares can take 100 calls to find its zeros.
TRIAL_SHARE, TRUSTED_SHARE = 0.15, 0.5
# Within those shares it gets this many calls, since raw units take up to 40 to learn. A first batch
# that is larger than the first sample gets fewer. Fewer than the second number would show nothing.
# A model whose parameters all have bounds is no network, and gets the whole second share.
PATIENT_CALLS, FEWEST_CALLS = 48, 6
# A sample is solved when the last third of its calls has made less than this share of the gain.
# With 3e-3, non-negative least squares takes a fifth more passes.
SOLVED = 1e-4


class Handover:
    """
    Args:
        limit: Up to where the samples may be solved.
    """

    def __init__(self, session: Session, search: Search, limit: Limit) -> None:
        self._session, self._batches, self._search = session, session.batches, search
        self._limit, self._allowance = limit, limit.share(TRIAL_SHARE)
        self._has_solved = False
        parameters = session.solver.set.parameters
        kernels = (kernel for p in parameters for kernel, _ in kernels_of(manifold_of(p)))
        self._has_edges = all(kernel.has_edges for kernel in kernels)
        entries = sum(parameter.numel() for parameter in parameters)
        self._samples = _sample_sizes(session.batches.total, entries)

    def is_promising(self) -> bool:
        """Whether the trial is affordable and solves all samples. If not, nothing has moved."""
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
        """A sample that the budget cannot pay for, or that has no loss here, is passed over."""
        search = self._search
        self._batches.draw(size)
        if self._limit.calls_left(self._batches.share) < FEWEST_CALLS:
            return True
        is_converging = self.test()

        def goes_on(trace: Trace) -> bool:
            is_solved = trace[-1][0] >= FEWEST_CALLS and self._late_share(trace) < SOLVED
            return is_converging(trace) and not is_solved

        search.run(self._limit, goes_on, is_shown=False)
        if not search.trace:
            return True
        self._has_solved = is_converging(search.trace)
        return self._has_solved

    def test(self) -> Callable[[Trace], bool]:
        """Tells from its trace whether a run on the present batch should go on."""
        batches = self._batches
        if self._search.learns_whole_hessian:
            patience = math.inf
        elif self._has_solved:
            affordable = self._limit.share(TRUSTED_SHARE).calls_left(batches.share)
            patience = min(affordable, math.inf if self._has_edges else PATIENT_CALLS)
        else:
            affordable = self._allowance.calls_left(batches.share)
            patience = min(affordable, PATIENT_CALLS * min(1, FIRST_SAMPLE / batches.size))
        return partial(self._is_converging, patience=max(FEWEST_CALLS, patience))

    def _is_converging(self, trace: Trace, patience: float) -> bool:
        """After n calls, the late share must be below 2/n.

        After 12 calls on all the data it is below 0.1 for regressions and principal components, and
        above 0.4 for small networks.
        """
        calls = trace[-1][0]
        return calls < patience or self._late_share(trace) * calls < 2

    def _late_share(self, trace: Trace) -> float:
        """The share of a run's gain that the last third of its calls has made, beyond noise."""
        (_, first), (calls, last) = trace[0], trace[-1]
        _, earlier = trace[max(0, bisect.bisect(trace, (2 * calls / 3, math.inf)) - 1)]
        noise = self._session.solver.run.progress.loss_noise
        return (earlier - last - noise) / (first - last) if first > last else 0.0


def _sample_sizes(total: int, entries: int) -> list[int]:
    first, sizes = max(FIRST_SAMPLE, GROWTH * entries), list[int]()
    while (total := total // GROWTH) >= first:
        sizes.insert(0, total)
    return [first, *(size for size in sizes if size > 1.5 * first)] if sizes else []
