"""A fit to a large data set, by stochastic steps and then the line search."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .closure.modes import untraced
from .distributed import fsdp
from .fitting import chunking
from .fitting.budget import Budget
from .fitting.chunk import ChunkLoss
from .fitting.generators import Generators
from .fitting.problem import Problem, read_rows
from .fitting.schedule import Schedule
from .fitting.session import Session, place
from .methods.mmsb import MMSB
from .optim.optimizer import LineSearchOptimizer, make_solver
from .optim.options import COUNT, NONE, Allowed, check, count
from .optim.solver import Solver
from .progress import Recorder, progress_bar
from .result import Result, Status
from .stopping.verdict import deny_success
from .warning import warn

PASSES = Allowed("a number > 0", lambda value: type(value) in (int, float) and value > 0)
FIXED_DRAWS = "The loss is random, as with dropout: this is its value for one fixed draw."
ESTIMATE = (
    "So few passes leave none to measure the result, so its loss is an estimate from {rows} rows. "
    "To train an epoch at a time, use torch_mmsb.RiemannianSOAP in a loop of your own."
)


@untraced
def fit(
    loss_fn: Callable[..., Any],
    params: Any,
    data: Any,
    *,
    method: type[LineSearchOptimizer] = MMSB,
    max_passes: float = 100,
    batch_size: int | None = None,
    chunk_size: int | None = None,
    collate_fn: Callable[[list[Any]], Any] | None = None,
    seed: int = 0,
    progress: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    **options: Any,
) -> Result:
    """Minimize the mean loss over `data` by changing `params` in place.

    It begins with steps of `RiemannianSOAP` on small batches. If a trial shows that `method` can
    converge, `method` finishes the fit on all the data. Otherwise the steps get the whole budget.
    It warns if it does not converge.

    Args:
        loss_fn: Takes some rows, one argument for each column of the data, and returns their mean
            loss. If the mean's divisor is not the count of rows, return `(mean, weight)`, where
            `weight` is that divisor: the count of labels, or the sum of the class weights. It must
            not call `backward`.
        params: What an optimizer takes, or one tensor, or a module.
        data: A tensor, an array, a sparse matrix, a pandas table or a list of strings, or a tuple
            or a mapping of such columns, or a map-style `Dataset`, or a `DataLoader`. With
            `distributed`, this rank's shard.
        method: `MMSB`, `RiemannianCG` or `RiemannianLBFGS`, for the stage with a line search.
        max_passes: The most rows to evaluate, in multiples of the data. Up to two passes measure
            the start and the result, and the last checks may add a tenth.
        batch_size: The number of rows in a stochastic step, over all ranks. `None` chooses it.
        chunk_size: The most rows that `loss_fn` gets at once. `None` is a loader's batch size, or
            as many as fit in some hundreds of megabytes. It is halved if memory runs out.
        collate_fn: Joins a list of rows, as a `DataLoader`'s does. A tuple or list that it returns
            is spread over the arguments of `loss_fn`.
        seed: Decides the batches, and the random numbers that `loss_fn` draws from torch.
        progress: As in `minimize`. The bar counts passes.
        callback: As in `minimize`. During the steps it sees the loss of the latest batch.
        **options: Passed on to `method`. `max_iter` and `max_eval` limit the whole fit.

    Returns:
        The `Result`, with the loss and the gradient norm of all the data, or of a sample if
            `max_passes` is below 2. Its `history` has the losses and gradient norms of the batches,
            and the further columns `batch_size` and `passes`. Its `evaluations` count each batch
            once, the checks included.
    """
    if not callable(loss_fn):
        raise TypeError(
            f"loss_fn must be a function, but got a {type(loss_fn).__name__}. Write "
            "fit(lambda x, y: loss(model(x), y), model, (inputs, targets))."
        )
    max_passes = check("max_passes", max_passes, PASSES)
    batch_size = check("batch_size", batch_size, COUNT | NONE)
    chunk_size = check("chunk_size", chunk_size, COUNT | NONE)
    seed = int(check("seed", seed, count(0)))
    if not (collate_fn is None or callable(collate_fn)):
        raise TypeError(f"collate_fn must be a function or None, but is {collate_fn!r}.")
    solver = make_solver(method, params, {"max_iter": sys.maxsize} | options, fit)
    solver.norms.are_known = True  # `Problem` finds them on a few rows, and sets their statistics.
    parameters, ranks = solver.set.parameters, solver.ranks
    generators, budget = (
        Generators(parameters),
        Budget(max_passes, solver.options.max_eval or math.inf),
    )
    style = {"total": max_passes if max_passes < math.inf else None, "unit_scale": True}
    try:
        rows = read_rows(data, collate_fn, parameters, generators, ranks)
        loss = ChunkLoss(loss_fn, rows, parameters, generators, ranks.is_distributed)
        place(solver)
        problem = Problem(loss, params, chunk_size and int(chunk_size), seed, ranks, budget)
        batches = problem.batches

        def extras() -> dict[str, float]:
            return {"batch_size": batches.size, "passes": min(budget.passes, max_passes)}

        with problem.guarding_buffers():
            with progress_bar(progress, method.__name__, unit="pass", **style) as bar:
                recorder = Recorder(parameters, callback, bar, extras)
                session = Session(solver, batches, recorder, is_watched=callback is not None)
                schedule = Schedule(
                    session, batch_size and int(batch_size), problem.cost_of_checks()
                )
                with session.own_modes():
                    schedule.run()
            is_chunked = _check_result(solver, session, problem, recorder.history["loss"])
    finally:
        generators.restore()

    limits = ["max_passes", *(name for name in ("max_iter", "max_eval") if name in options)]
    solver.messages.more_budget = "" if session.interrupted else f"Raise {' or '.join(limits)}."
    solver.run.evaluations = budget.evaluations
    solver.report()
    result = replace(solver.result(), history=recorder.history)
    if result.status is Status.BUDGET_USED and (is_chunked or not session.interrupted):
        warn(result.message)
    return result


def _check_result(solver: Solver, session: Session, problem: Problem, losses: list[float]) -> bool:
    """Run the checks that follow a fit, and add their findings to the solver's message.

    Returns whether the loss depends on its chunks.
    """
    batches, causes = session.batches, [solver.messages.cause]
    if not session.is_defined and (cause := problem.explain_undefined(session.error)):
        causes = [cause]
    if batches.size < batches.total:
        causes.append(ESTIMATE.format(rows=batches.size))
    is_chunked = session.is_defined and problem.depends_on_chunks(losses[0] if losses else 0.0)
    problem.update_statistics(wary=not session.is_defined)
    fsdp.reshard(solver.set.parameters)  # The checks ran no backward pass, which would reshard.
    if batches.loss.generators.were_used:
        causes.append(FIXED_DRAWS)
    if is_chunked:
        causes = [chunking.ADVICE]
        deny_success(solver.run, Status.UNCERTAIN)
    solver.messages.cause = " ".join(filter(None, causes))
    return is_chunked
