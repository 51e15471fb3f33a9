"""A whole fit in one call."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from .closure.modes import untraced
from .lagrangian.functions import Constraints
from .lagrangian.rounds import Rounds
from .methods.mmsb import MMSB
from .optim.optimizer import LineSearchOptimizer, make_solver
from .progress import Recorder, progress_bar
from .result import Result, Status
from .warning import warn


@untraced
def minimize(
    loss_fn: Callable[[], Any],
    params: Any,
    *,
    method: type[LineSearchOptimizer] = MMSB,
    max_iter: int = 10_000,
    progress: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    equalities: Callable[[], Tensor] | None = None,
    inequalities: Callable[[], Tensor] | None = None,
    l1: Callable[[], Tensor] | None = None,
    **options: Any,
) -> Result:
    """Minimize `loss_fn()` by changing `params` in place. Warns if it does not converge.

    Args:
        loss_fn: Takes no arguments and returns the loss.
        params: What an optimizer takes, or one tensor, or a module.
        method: `MMSB`, `RiemannianCG` or `RiemannianLBFGS`.
        max_iter: The most iterations.
        progress: Whether to show a bar. `None` shows it in a terminal or a notebook once the run
            has lasted a second.
        callback: Called with the `Result` so far after each iteration, with autograd off. A true
            return value ends the run, without a warning. It must not change the parameters.
        equalities: Takes no arguments and returns a tensor, whose entries are to be 0.
        inequalities: The same, for entries that are to be at most 0. With either, `converged`
            needs them to hold, and the `history` has a column `violation`.
        l1: Takes no arguments and returns a tensor. The sum of its absolute values is added to the
            loss, or taken from it under `maximize`. Weights go inside: `l1=lambda: 0.1 * w`.
        **options: Passed on to `method`. `preconditioner` is "auto", unless you pass one or a
            `scaling`.

    Returns:
        The `Result`, with its `history`. A start that is not finite has no row there.
    """
    if not callable(loss_fn):
        raise TypeError(
            f"loss_fn must be a function, but got a {type(loss_fn).__name__}. Write "
            "minimize(lambda: loss(x), [x])."
        )
    solver = make_solver(method, params, options | {"max_iter": max_iter}, minimize)
    # No total: `max_iter` says nothing of how long a run will take.
    with progress_bar(progress, method.__name__) as bar:
        if not (constraints := Constraints(equalities, inequalities, l1)):
            recorder = Recorder(solver.set.parameters, callback, bar)
            solver.step(loss_fn, recorder)
            result = solver.result()
        else:
            rounds = Rounds(solver, loss_fn, constraints, callback, bar)
            result, recorder = rounds.run(), rounds.recorder
            if not result.converged and result.status is not Status.BUDGET_USED:
                warn(result.message)
    spent = result.iterations >= max_iter or result.evaluations == options.get("max_eval")
    by_choice = recorder.stopped or (callback is not None and not spent)  # Maybe another rank's.
    if result.status is Status.BUDGET_USED and not by_choice:
        warn(result.message)
    return replace(result, history=recorder.history)
