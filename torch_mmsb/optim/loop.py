"""One `step` in the user's loop: the paper's iterations, or an averaged step on a batch."""

import math
import sys
from collections.abc import Callable
from typing import Any

from ..arrays.ops import total
from ..closure.batch_signs import Loop, sketch
from ..closure.objective import Objective
from ..closure.replay import RandomState, Replay, generator_devices
from ..descent.run import Run
from ..distributed.shards import local
from ..result import Status
from .averaging import LEAST_CALLS, averaged_step
from .solver import Solver

# The loss has stopped changing once this many steps in a row begin where the last one ended. A loop
# may take a few steps on each batch, or draw one batch twice.
REPEATS = 3


def take_step(solver: Solver, closure: Callable[[], Any]) -> Any:
    """Take the step that the option `averaging` asks for, and return the loss from before it."""
    options = solver.options
    may_average = options.lr and options.max_iter and (options.max_eval or math.inf) >= LEAST_CALLS
    if options.averaging is False or not (may_average or solver.loop.age):
        solver.loop = Loop()
        return solver.step(closure)
    replay = Replay(closure)
    with solver.session(replay, options) as objective:
        loss = _first_loss(solver, objective, replay)
        if not may_average:
            return objective.first_loss
        if _averages(solver):
            objective.statistics.are_exact = False
            averaged_step(solver, objective, loss)
        else:
            _plain_step(solver, objective, loss)
    solver.report()
    return objective.first_loss


def _first_loss(solver: Solver, objective: Objective, replay: Replay) -> float:
    """Evaluate the closure, and note whether it has changed and whether it is random."""
    run, loop = solver.run, solver.loop
    # Reading the generators takes as long as a small closure, and a fixed loss is not random.
    state = None if loop.repeats >= REPEATS else _random_state(objective)
    loss = objective.evaluate()
    is_same = bool(run.status) and abs(loss - float(run.loss)) <= float(run.progress.noise(run))
    if (repeats := (loop.repeats + 1) * is_same) >= REPEATS:
        loop = solver.loop = Loop()
    loop.repeats = min(repeats, REPEATS)
    if is_same or state is None or not objective.anyone(state.has_advanced()):
        return loss
    if not _averages(solver) and objective.calls_left >= LEAST_CALLS:
        first, state = (loss, _gradient_size(objective)), _random_state(objective)
        loss = objective.evaluate()
        # Sums in a random order change these too, but only in their last digits. The loss alone
        # would not do: at weights of zero it ignores a dropout.
        eps = max(objective.coarsest_eps, sys.float_info.epsilon)
        pairs = zip(first, (loss, _gradient_size(objective)), (2 / 3, 1 / 2), strict=True)
        is_random = any(abs(a - b) > eps**power * abs(a) for a, b, power in pairs)
        loop.is_random = objective.anyone(is_random)
    if _averages(solver):
        replay.start = state
    return loss


def _random_state(objective: Objective) -> RandomState:
    return RandomState(generator_devices(objective.parameters))


def _gradient_size(objective: Objective) -> float:
    gradients = [local(p.grad) for p in objective.parameters if p.grad is not None]
    return total([gradient.abs().sum() for gradient in gradients])


def _averages(solver: Solver) -> bool:
    loop = solver.loop
    if loop.repeats >= REPEATS:
        return False
    return bool(solver.options.averaging or loop.age or loop.is_random or loop.are_batches)


def _plain_step(solver: Solver, objective: Objective, loss: float) -> None:
    run, loop, before = solver.run, solver.loop, float(solver.run.loss)
    lengths: list[float] = []

    def observe(run: Run) -> bool:
        lengths.append(float(run.memory.step_length))
        return False

    solver.iterate(solver.options, objective, observe, loss)
    if loop.repeats or run.status == Status.NON_FINITE.value:
        return
    if not loop.steps:
        loop.note_first(loss, float(run.loss))
        return
    converged = run.result().converged
    loop.note((before, loss, float(run.loss)), lengths[1:], converged, sketch(objective))
