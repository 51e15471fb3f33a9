"""A fit on batches that grow up to all the data.

A round is a few iterations of the method on one batch. The next batch tests it: it is evaluated
where the round began and where it ends. The less it gains, the faster the batches grow, and a round
that did harm is undone.

That suits a loss that takes few iterations. One that is still falling fast after a long first round
needs thousands, which only small batches can afford, so `Averaging` comes first.
"""

import math

from ..algorithm.run import Run
from .averaging import Averaging
from .rounds import Rounds, Values

FIRST_BATCH = 1024
SMALL_DATA = 4096  # Up to this many rows, batches would save less than they cost.
FIRST_ROUND, ROUND = 16, 4  # Iterations on one batch.
LEAST_GROWTH = 1.05
WANTED_SHARE = 0.4  # Of a round's gain. If the next batch gains less, the batches grow faster,
GROWTH_RATE = 1.5  # by this times the share that is missing.
HARM = 0.5  # A round is undone if the next batch loses this share of what its own gained.
SLOW = 0.25  # The gain of the first round's second half, over that of its second quarter.
FEW_ENTRIES = 256  # For up to this many parameters even the first batch has little noise.
FEWEST_CALLS = 50  # With fewer left in the budget, averaging would not catch up with that round.


def fit_on_growing_batches(rounds: Rounds, watching: bool) -> None:
    """`watching` says whether the rounds' observer reads the parameters."""
    solver, batches = rounds.solver, rounds.batches
    if solver.ranks:
        solver.ranks.share(rounds.parameters)
    solver.place()
    start, first_loss = rounds.snapshot(), math.nan
    if batches.total > SMALL_DATA:
        batches.draw(batches.total)
        # Taken now and not at the end, where it would spoil batch norm's running statistics.
        first_loss = rounds.loss_at(start)
        rounds.learn_at_once()
        rounds.reserve = min(1, rounds.max_passes / 2 - 1)
        _begin(rounds, start, watching)
    if not rounds.is_stuck:
        batches.draw(batches.total)
        rounds.reserve = 0
        # Small batches must not have spoiled a model that was nearly fitted.
        rounds.run_or_fall_back(math.inf, start, first_loss)
    if rounds.is_stuck and (row := rounds.find_bad_row()):
        solver.messages.cause = f"{row} has a non-finite loss or gradient."


def _begin(rounds: Rounds, start: Values, watching: bool) -> None:
    """All that comes before the whole data."""
    batches, losses = rounds.batches, []

    def note(run: Run) -> bool:
        losses.append(run.loss)
        return rounds.observer(run)

    batches.draw(FIRST_BATCH)
    rounds.run(FIRST_ROUND, observer=note)
    if rounds.is_stuck:
        return
    if _calls_for_averaging(rounds.solver.run.entries, losses) and rounds.may_go_on(FEWEST_CALLS):
        rounds.restore(start)  # A network that was fitted to so few rows may have lost its units.
        rounds.solver.forget()
        _grow(rounds, start, Averaging(rounds, watching).run(), gain=0.0)
    else:
        _grow(rounds, start, FIRST_BATCH, gain=losses[0] - losses[-1])


def _calls_for_averaging(entries: int, losses: list[float]) -> bool:
    if entries <= FEW_ENTRIES or len(losses) <= FIRST_ROUND:
        return False
    quarter, half, end = (losses[FIRST_ROUND // parts] for parts in (4, 2, 1))
    return half - end > SLOW * (quarter - half)


def _grow(rounds: Rounds, start: Values, size: float, gain: float) -> None:
    """`gain` is what the way from `start` has gained on its own batch."""
    batches, before = rounds.batches, start
    while size < batches.total / 1.5 and not rounds.is_stuck:
        batches.draw(round(size))
        if not rounds.may_go_on(3):
            return
        here, then = rounds.snapshot(), rounds.loss_at(before)
        if not math.isfinite(then):  # The fit may have left the domain of a row that it never saw.
            before, then = start, rounds.loss_at(start)
        if rounds.run_or_fall_back(ROUND, before, then + HARM * gain):
            share = (then - rounds.first_loss) / gain if gain > 0 else -math.inf
            size *= min(LEAST_GROWTH + GROWTH_RATE * max(0.0, WANTED_SHARE - share), 2)
            before = here
        else:
            size *= 2
        gain = rounds.first_loss - rounds.solver.run.loss
