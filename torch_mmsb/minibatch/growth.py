"""The stages of a fit: averaging, then rounds on batches that grow, and then all the data.

A network needs thousands of iterations, which only small batches can afford, so it begins with
`Averaging`. Any other loss takes few, and goes straight to the rounds.

A round is a few iterations of the method on one batch. The next batch is also a test of it: it is
evaluated where the round began and where it ends, and a round that did harm is undone.
"""

import math

from .averaging import Averaging, first_batch
from .policy import GrowthPolicy, Policy
from .rounds import Rounds


def run_schedule(rounds: Rounds, is_network: bool, spare: float, policy: Policy) -> None:
    """It ends on all the data, and leaves `spare` passes of the budget if that is large enough."""
    batches, passes, chosen = rounds.batches, rounds.max_passes, policy.averaging.chosen
    averages = is_network and not rounds.has_few_entries if chosen is None else chosen
    size = first_batch(passes * batches.total, policy) if averages else policy.growth.first_batch
    is_short = passes < policy.averaging.few_passes
    averages_anyway = averages and is_short and size <= policy.growth.last_share * batches.total
    batches.draw(batches.total)
    if batches.total <= policy.growth.small_data and not averages_anyway:
        batches.passes = 0  # The dry run must not cost a whole call.
        rounds.run(math.inf)
        return

    start, first_loss = rounds.snapshot(), rounds.loss()
    rounds.learn_at_once()
    spare = min(spare, passes / 8)
    rounds.reserve = spare + min(1, passes / 2 - 1)  # A tiny budget is exceeded, not left unused.
    if averages:
        size = Averaging(rounds, size, policy).run()
    _grow(rounds, size, policy.growth)
    batches.draw(batches.total)
    rounds.reserve = spare
    # Small batches must not have spoiled a model that was nearly fitted.
    rounds.run_or_fall_back(math.inf, start, first_loss)


def _grow(rounds: Rounds, size: float, policy: GrowthPolicy) -> None:
    batches, before = rounds.batches, rounds.snapshot()
    iterations, gain = policy.first_round, math.inf  # That of the last round, on its own batch.
    while size <= policy.last_share * batches.total:
        batches.draw(round(size))
        if not rounds.may_go_on(3):
            return
        ceiling = rounds.loss_at(before) + policy.harm * gain if gain < math.inf else math.nan
        kept = rounds.run_or_fall_back(iterations, before, ceiling)
        size *= policy.factor if kept and rounds.is_defined else 2
        if rounds.is_defined:
            iterations, gain = policy.round, rounds.first_loss - rounds.solver.run.loss
