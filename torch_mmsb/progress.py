"""The history, the bar and the callback of a whole fit."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from torch import Tensor

from .descent.run import Run
from .distributed.ranks import is_first_rank
from .result import Result

COLUMNS = ("iteration", "loss", "grad_norm", "step_size", "evaluations")
BAR_DELAY = 1.0  # Seconds after which a run counts as long.


def _is_terminal(stream: Any) -> bool:
    """A redirected stream may be `None`, closed, or an object that can only write."""
    try:
        return bool(stream.isatty())
    except (AttributeError, OSError, ValueError):
        return False


@contextmanager
def progress_bar(progress: bool | None, name: str, **style: Any) -> Iterator[Any]:
    """A tqdm bar, or `None` if none is to be shown."""
    watched = (_is_terminal(sys.stderr) or "ipykernel" in sys.modules) and is_first_rank()
    if not (watched if progress is None else progress):
        yield None
        return
    with warnings.catch_warnings():  # A notebook without widgets gets the text bar, and no fuss.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    with tqdm(desc=name, delay=0 if progress else BAR_DELAY, **style) as bar:
        yield bar


class Recorder:
    """Shows each new point to the history, the bar and the callback.

    `extras` gives further columns. If there is one for `passes`, the bar counts those.
    """

    def __init__(
        self,
        parameters: list[Tensor],
        callback: Callable[[Result], Any] | None,
        bar: Any,
        extras: Callable[[], dict[str, float]] = dict,
    ) -> None:
        self.history: dict[str, list[float]] = {column: [] for column in (*COLUMNS, *extras())}
        self.stopped = False
        self._parameters, self._callback, self._bar = parameters, callback, bar
        self._extras = extras
        self._seen = -1

    def __call__(self, run: Run) -> bool:
        if run.iterations <= self._seen:
            return self.stopped
        self._seen, loss = int(run.iterations), float(run.sign * run.loss)
        lengths = float(run.grad_norm), float(run.memory.step_length)
        row = self._seen, loss, *lengths, run.evaluations
        extras = self._extras()
        for column, value in zip(self.history.values(), (*row, *extras.values()), strict=True):
            column.append(value)
        if run.iterations and self._bar is not None:
            self._bar.set_postfix_str(f"loss={loss:.6g}, grad={run.grad_norm:.1e}", refresh=False)
            self._bar.update(extras.get("passes", run.iterations) - self._bar.n)
        if run.iterations and self._callback:
            for parameter in self._parameters:  # The callback may change its copies at will.
                parameter.grad = None if parameter.grad is None else parameter.grad.clone()
            self.stopped = bool(self._callback(replace(run.result(), history=self.history)))
        return self.stopped
