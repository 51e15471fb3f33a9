"""A whole fit in one call."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .methods.mmsb import MMSB
from .notices import warn
from .optimizer import LineSearchOptimizer
from .ranks import is_first_rank
from .result import Result, Status
from .roster import as_groups
from .run import Run

COLUMNS = ("iteration", "loss", "grad_norm", "step_size", "evaluations")
BAR_DELAY = 1.0  # Seconds after which a run counts as long.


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
    if not (isinstance(method, type) and issubclass(method, LineSearchOptimizer)):
        raise ValueError(
            f"method must be the class MMSB, RiemannianCG or RiemannianLBFGS; got {method!r}."
        )
    construct: Callable[..., LineSearchOptimizer] = method
    optimizer = construct(as_groups(params), max_iter=max_iter, **options)
    if not any(p.requires_grad for group in optimizer.param_groups for p in group["params"]):
        raise ValueError("None of params has requires_grad=True, so there is nothing to fit.")
    recorder = optimizer._observer = _Recorder(callback, _make_bar(progress, method.__name__))
    try:
        optimizer.step(loss_fn)
    finally:
        if recorder.bar is not None:
            recorder.bar.close()
    result = optimizer.result
    assert result is not None
    spent = result.iterations >= max_iter or result.evaluations == options.get("max_eval")
    by_choice = recorder.stopped or (callback is not None and not spent)  # Maybe another rank's.
    if result.status is Status.BUDGET_USED and not by_choice:  # `step` warns of the rest.
        warn(result.message)
    return replace(result, history=recorder.history)


class _Recorder:
    """Shows each new point to the history, the bar and the callback."""

    def __init__(self, callback: Callable[[Result], Any] | None, bar: Any) -> None:
        self.history: dict[str, list[float]] = {column: [] for column in COLUMNS}
        self.bar = bar
        self.stopped = False
        self.calls_user = callback is not None
        self._callback = callback

    def __call__(self, run: Run) -> bool:
        if run.iterations < len(self.history["iteration"]):
            return self.stopped
        row = run.iterations, run.loss, run.grad_norm, run.step_length, run.evaluations
        for column, value in zip(self.history.values(), row, strict=True):
            column.append(value)
        if run.iterations and self.bar is not None:
            self.bar.set_postfix_str(
                f"loss={run.loss:.6g}, grad={run.grad_norm:.1e}", refresh=False
            )
            self.bar.update()
        if run.iterations and self._callback:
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
