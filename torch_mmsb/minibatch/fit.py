"""A fit to a large data set, on batches that grow."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from torch import nn

from ..closure.modes import untraced
from ..methods.mmsb import MMSB
from ..optim.optimizer import LineSearchOptimizer, make_solver
from ..optim.options import COUNT, NONE, Allowed, check, count
from ..progress import Recorder, progress_bar
from ..result import Result, Status
from ..warning import warn
from .batches import Batches
from .growth import fit_on_growing_batches
from .rounds import Rounds

PASSES = Allowed("a number > 0", lambda value: type(value) in (int, float) and value > 0)
FIXED_DRAWS = "The loss is random, as with dropout: this is its value for one fixed draw."


@untraced
def fit(
    loss_fn: Callable[..., Any],
    params: Any,
    data: Any,
    *,
    method: type[LineSearchOptimizer] = MMSB,
    max_passes: float = 100,
    chunk_size: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    **options: Any,
) -> Result:
    """Minimize the mean loss over `data` by changing `params` in place.

    It starts on small random batches, and grows them as their noise demands, up to all the data.
    It warns if it does not converge.

    Args:
        loss_fn: Takes some rows, one argument for each tensor of the data, and returns their mean
            loss. It must neither call `backward` nor change the rows.
        params: What an optimizer takes, or one tensor, or a module.
        data: A tensor or an array, which may be memory-mapped, or a tuple of them with equal first
            axes, or a map-style `Dataset`. With `distributed`, this rank's shard.
        method: `MMSB`, `RiemannianCG` or `RiemannianLBFGS`. A loss that needs many iterations gets
            averaged steps with momentum on the smaller batches, and this on the larger.
        max_passes: The most rows to evaluate, in multiples of the data. Up to two of them go to
            measuring the result, which can exceed a very small budget.
        chunk_size: The most rows that `loss_fn` gets at once. `None` is from 32 to 4096, by the
            size of a row.
        seed: Decides the batches, and the random numbers that `loss_fn` draws from torch.
        progress: As in `minimize`. The bar counts passes.
        callback: As in `minimize`. It sees the loss of the present batch. While points are
            averaged, that is the loss of the newest, and the parameters hold the average.
        **options: Passed on to `method`. `max_iter` and `max_eval` limit the whole fit.

    Returns:
        The `Result`, with the loss and the gradient norm of all the data. Its `history` has those
        of the batches, and the further columns `batch_size` and `passes`.
    """
    if not callable(loss_fn):
        raise TypeError(
            f"loss_fn must be a function, but got a {type(loss_fn).__name__}. Write "
            "fit(lambda x, y: loss(model(x), y), model, (inputs, targets))."
        )
    max_passes = check("max_passes", max_passes, PASSES)
    chunk_size = check("chunk_size", chunk_size, COUNT | NONE)
    seed = int(check("seed", seed, count(0)))
    solver = make_solver(method, params, {"max_iter": sys.maxsize} | options, fit)
    parameters = solver.set.parameters
    batches = Batches(loss_fn, data, chunk_size and int(chunk_size), seed, parameters, solver.ranks)

    def extras() -> dict[str, float]:
        return {"batch_size": batches.size, "passes": min(batches.passes, max_passes)}

    style = {"total": max_passes if max_passes < math.inf else None, "unit_scale": True}
    with progress_bar(progress, method.__name__, unit="pass", **style) as bar:
        recorder = Recorder(parameters, callback, bar, extras)
        rounds = Rounds(solver, batches, max_passes, recorder)
        with _finite_buffers(params), rounds.session():
            fit_on_growing_batches(rounds, watching=callback is not None)
    if batches.is_random:
        solver.messages.cause = f"{solver.messages.cause} {FIXED_DRAWS}".lstrip()
    solver.report()
    limits = ["max_passes", *(name for name in ("max_iter", "max_eval") if name in options)]
    advice = "" if rounds.interrupted else f"Raise {' or '.join(limits)}."
    result = replace(solver.result(), history=recorder.history, _budget=advice)
    if result.status is Status.BUDGET_USED and not rounds.interrupted:
        warn(result.message)
    return result


@contextmanager
def _finite_buffers(params: Any) -> Iterator[None]:
    """One NaN spoils batch norm's running statistics for good. Give them their old values then."""
    buffers = params.buffers() if isinstance(params, nn.Module) else ()
    saved = [(b, b.clone()) for b in buffers if b.is_floating_point() and b.dim() == 1]
    try:
        yield
    finally:
        for buffer, values in saved:
            if values.isfinite().all() and not buffer.isfinite().all():
                buffer.detach().copy_(values)
