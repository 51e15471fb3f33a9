"""The constants of `fit`. The figures are from the large-data benchmarks and some convex fits."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class ChunkPolicy:
    # The peak of a chunk's forward pass. With the backward pass it is up to twice as much.
    memory: int = 2**28
    most_rows: int = 4096  # They make the cost of a call negligible even for a small network.
    trial_rows: int = 32  # The most on which the memory is measured.
    statistics_rows: int = 2**15  # They give a running mean to within 0.6% of a deviation.

    # To see whether the loss depends on them, chunks with so many rows are cut into so many parts.
    checked_rows: int = 256
    parts: int = 8
    # A random loss is drawn so often. A gap of so many standard errors has odds of 1 in 6000.
    draws: int = 6
    standard_errors: float = 10


@dataclass(frozen=True)
class GrowthPolicy:
    first_batch: int = 1024  # On fewer rows, a cheap loss costs less than the solver's own work.
    small_data: int = 4096  # Up to so many rows, batches would save less than they cost.
    last_share: float = 0.25  # Of the data, for any batch. With ½, easy fits take 8 passes more.
    # Iterations on one batch. With a short first round, some errors double at 10 passes.
    first_round: int = 16
    round: int = 4
    # On the size, after each round. With 2, the preconditioner is learned on costly batches, and a
    # regression in raw units takes twice the passes.
    factor: float = 1.2
    # A round is undone if the next batch loses this share of what its own gained. With no undoing,
    # rare classes end twice as far off at 10 passes. With 0, a matrix factorization stalls.
    harm: float = 0.5


@dataclass(frozen=True)
class AveragingPolicy:
    chosen: bool | None = None  # `None` chooses it for networks.
    # With fewer, even small data do not get enough iterations whole. With so many, averaging
    # leaves a classifier of 3000 rows at twice the loss.
    few_passes: float = 100
    # The first batch lets the budget pay for so many steps. With batches of 1024 instead,
    # fine-tuning gets some dozens. Twice as many steps gain nothing.
    steps: int = 750
    least_batch: int = 32  # Smaller batches buy a lower loss for their passes, in far more steps.
    most_passes: float = 300  # Then the method takes over, since only it converges.
    # The average is over about this share of the iterations so far. The newest point alone is six
    # times as far from the best loss.
    span: float = 0.1
    # 1/(1 − β). With more parameters than rows in a batch, 10 at the start diverges.
    shortest_horizon: float = 3
    longest_horizon: float = 50
    # Nor is it above this share of a batch's rows, whose tests are too small to show the noise in
    # time. That halves the loss in fine-tuning.
    horizon_per_row: float = 0.1

    # The iteration. Each further test is at twice that of the last. With no tests the momentum
    # stays low, and the networks end a quarter higher.
    first_test: int = 16
    # A test has the rows of so many first batches. With one, and no margin for a chance setback, a
    # LoRA adapter on 128 rows gets 84% of them right in place of over 95%.
    test_batches: int = 4
    # The noise, in multiples of the progress. Below the first the momentum rises. Above the second
    # it falls, or else the batches grow. Without that, long fits end half as far again from the
    # best loss.
    low_noise: float = 0.125
    high_noise: float = 0.75
    # Up to this iteration, progress says more of the start than of the loss, and calms nothing. A
    # new head on a transformer begins on a plateau, and batches never shrink.
    settled: int = 64


@dataclass(frozen=True)
class MomentumPolicy:
    kept_share: float = 0.3  # κ. From 0.5 on, the first steps of a network are often unstable.
    # A step size that its search has accepted at once serves so many more batches. With 3, a
    # sixth fewer steps fit in a budget.
    trust: int = 20
    # ‖d‖ is at most so many times its running mean, which has this rate. Otherwise a rising loss
    # calls for ever longer steps, and they for it: three of four networks diverge. With the last
    # length for a mean, a small classifier ends a sixth higher.
    stretch: float = 1.5
    rate: float = 0.2
    # The most gradients for one step of whitening, and the most entries of them together. With one
    # gradient, a network of 700 parameters ends twice as far from its best loss.
    longest_window: int = 16
    window_entries: int = 2**20


@dataclass(frozen=True)
class Policy:
    chunks: ChunkPolicy = ChunkPolicy()
    growth: GrowthPolicy = GrowthPolicy()
    averaging: AveragingPolicy = AveragingPolicy()
    momentum: MomentumPolicy = MomentumPolicy()


_POLICY = ContextVar("policy", default=Policy())  # noqa: B039, since it is frozen.
current_policy = _POLICY.get


@contextmanager
def following(policy: Policy) -> Iterator[None]:
    """Another policy for the fits in a block, so that small ones can take the paths of large."""
    token = _POLICY.set(policy)
    try:
        yield
    finally:
        _POLICY.reset(token)
