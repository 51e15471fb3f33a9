"""A fit to a large data set, on batches that grow."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .closure import fsdp
from .closure.modes import untraced
from .methods.mmsb import MMSB
from .minibatch import chunking
from .minibatch.chunk import ChunkLoss
from .minibatch.growth import run_schedule
from .minibatch.policy import current_policy
from .minibatch.problem import Problem, read_rows
from .minibatch.rounds import Rounds, place
from .optim.optimizer import LineSearchOptimizer, make_solver
from .optim.options import COUNT, NONE, Allowed, check, count
from .progress import Recorder, progress_bar
from .result import Result, Status
from .warning import warn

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
    collate_fn: Callable[[list[Any]], Any] | None = None,
    seed: int = 0,
    progress: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    **options: Any,
) -> Result:
    """Minimize the mean loss over `data` by changing `params` in place.

    It starts on small random batches, and grows them as their noise demands, up to all the data.
    It warns if it does not converge.

    Args:
        loss_fn: Takes some rows, one argument for each column of the data, and returns their mean
            loss. If that mean is not divided by the count of rows, return `(mean, weight)`, with
            what it is divided by: the count of labels, or the sum of the class weights. It must not
            call `backward`.
        params: What an optimizer takes, or one tensor, or a module.
        data: A tensor, an array, a sparse matrix, a pandas table or a list of strings, or a tuple
            or a mapping of such columns, or a map-style `Dataset`, or a `DataLoader`. With
            `distributed`, this rank's shard.
        method: `MMSB`, `RiemannianCG` or `RiemannianLBFGS`. A network gets
            averaged steps with momentum on the smaller batches, and this on the larger.
        max_passes: The most rows to evaluate, in multiples of the data. Up to two of them go to
            measuring the result, and a little to checks, which can exceed a very small budget.
        chunk_size: The most rows that `loss_fn` gets at once. `None` is a loader's batch size, or
            as many as fit in some hundreds of megabytes. It is halved if memory runs out.
        collate_fn: Joins a list of rows, as a `DataLoader`'s does. A tuple or list that it returns
            is spread over the arguments of `loss_fn`.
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
    if not (collate_fn is None or callable(collate_fn)):
        raise TypeError(f"collate_fn must be a function or None, but is {collate_fn!r}.")
    solver = make_solver(method, params, {"max_iter": sys.maxsize} | options, fit)
    parameters, ranks = solver.set.parameters, solver.ranks
    loss = ChunkLoss(
        loss_fn, read_rows(data, collate_fn, parameters, ranks), parameters, bool(ranks)
    )
    place(solver)
    policy = current_policy()
    problem = Problem(loss, params, chunk_size and int(chunk_size), seed, ranks, policy.chunks)
    batches = problem.batches

    def extras() -> dict[str, float]:
        return {"batch_size": batches.size, "passes": min(batches.passes, max_passes)}

    style = {"total": max_passes if max_passes < math.inf else None, "unit_scale": True}
    with problem.guarding_buffers():
        with progress_bar(progress, method.__name__, unit="pass", **style) as bar:
            recorder = Recorder(parameters, callback, bar, extras)
            rounds = Rounds(solver, batches, max_passes, recorder, is_watched=callback is not None)
            with rounds.session():
                run_schedule(rounds, problem.is_network, problem.passes_to_finish(), policy)
        causes = [solver.messages.cause]
        if not rounds.is_defined and (cause := problem.explain_undefined(rounds.error)):
            causes = [cause]
    first_loss = next(iter(recorder.history["loss"]), 0.0)
    is_chunked = rounds.is_defined and problem.depends_on_chunks(first_loss)
    problem.update_statistics(wary=not rounds.is_defined)
    fsdp.reshard(parameters)  # Those calls had no backward pass, which would have done it.

    causes += [FIXED_DRAWS] if loss.generators.were_used else []
    solver.messages.cause = " ".join(filter(None, causes))
    limits = ["max_passes", *(name for name in ("max_iter", "max_eval") if name in options)]
    solver.messages.more_budget = "" if rounds.interrupted else f"Raise {' or '.join(limits)}."
    if is_chunked:
        warn(chunking.ADVICE)
    solver.report()
    result = replace(solver.result(), history=recorder.history)
    if result.status is Status.BUDGET_USED and not rounds.interrupted:
        warn(result.message)
    return result
