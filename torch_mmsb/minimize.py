"""A whole fit in one call."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from .algorithm.run import Run
from .closure.modes import untraced
from .closure.ranks import is_first_rank
from .methods.mmsb import MMSB
from .optim.optimizer import LineSearchOptimizer, make_solver
from .result import Result, Status
from .warning import warn

COLUMNS = ("iteration", "loss", "grad_norm", "step_size", "evaluations")
BAR_DELAY = 1.0  # Seconds after which a run counts as long.


@untraced
def minimize(
    loss_fn: Callable[[], Any],
    params: Any,
    *,
    method: type[LineSearchOptimizer] = MMSB,
    max_iter: int = 10_000,
    progress: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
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
        **options: Passed on to `method`.

    Returns:
        The `Result`, with its `history`.
    """
    if not callable(loss_fn):
        raise TypeError(
            f"loss_fn must be a function, but got a {type(loss_fn).__name__}. Write "
            "minimize(lambda: loss(x), [x])."
        )
    solver = make_solver(method, params, options | {"max_iter": max_iter}, minimize)
    recorder = _Recorder(solver.set.parameters, callback, _make_bar(progress, method.__name__))
    try:
        solver.step(loss_fn, recorder)
    finally:
        if recorder.bar is not None:
            recorder.bar.close()
    result = solver.result()
    spent = result.iterations >= max_iter or result.evaluations == options.get("max_eval")
    by_choice = recorder.stopped or (callback is not None and not spent)  # Maybe another rank's.
    if result.status is Status.BUDGET_USED and not by_choice:  # `step` warns of the rest.
        warn(result.message)
    return replace(result, history=recorder.history)


class _Recorder:
    """Shows each new point to the history, the bar and the callback."""

    def __init__(
        self, parameters: list[Tensor], callback: Callable[[Result], Any] | None, bar: Any
    ) -> None:
        self.history: dict[str, list[float]] = {column: [] for column in COLUMNS}
        self.bar = bar
        self.stopped = False
        self._parameters = parameters
        self._callback = callback

    def __call__(self, run: Run) -> bool:
        if run.iterations < len(self.history["iteration"]):
            return self.stopped
        loss = run.sign * run.loss
        row = run.iterations, loss, run.grad_norm, run.memory.step_length, run.evaluations
        for column, value in zip(self.history.values(), row, strict=True):
            column.append(value)
        if run.iterations and self.bar is not None:
            self.bar.set_postfix_str(f"loss={loss:.6g}, grad={run.grad_norm:.1e}", refresh=False)
            self.bar.update()
        if run.iterations and self._callback:
            for parameter in self._parameters:  # The callback may change its copies at will.
                parameter.grad = None if parameter.grad is None else parameter.grad.clone()
            self.stopped = bool(self._callback(replace(run.result(), history=self.history)))
        return self.stopped


def _make_bar(progress: bool | None, name: str) -> Any:
    if progress is None:
        terminal = sys.stderr is not None and sys.stderr.isatty()
        if not (terminal or "ipykernel" in sys.modules) or not is_first_rank():
            return None
    elif not progress:
        return None
    with warnings.catch_warnings():  # A notebook without widgets gets the text bar, and no fuss.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    # No total: `max_iter` says nothing of how long a run will take.
    return tqdm(desc=name, delay=0 if progress else BAR_DELAY)
