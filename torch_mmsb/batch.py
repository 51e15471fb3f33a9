"""Many independent problems in one call."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .closure.batch_objective import BATCH_FORM, BatchObjective
from .closure.modes import untraced
from .manifolds.registry import manifold_of
from .methods.mmsb import MMSB
from .optim.batch_solver import BatchSolver
from .optim.messages import find_strain
from .optim.optimizer import LineSearchOptimizer, make_solver
from .optim.solver import Solver
from .progress import progress_bar
from .result import BatchResult, Status
from .warning import warn


@untraced
def minimize_batch(
    loss_fn: Callable[[], Tensor],
    params: Any,
    *,
    method: type[LineSearchOptimizer] = MMSB,
    max_iter: int = 10_000,
    progress: bool | None = None,
    **options: Any,
) -> BatchResult:
    """Minimize B independent losses by changing `params` in place. Warns once of any failures.

    Each problem has its own direction, line search, preconditioner, tolerance and status, and one
    call of `loss_fn` serves them all. A loss of NaN shortens that problem's step alone. An
    exception belongs to no one problem, so it propagates, with each at its last accepted point.

    Args:
        loss_fn: Takes no arguments and returns B losses, the i-th from slice i of the parameters
            alone. It must not call `backward`.
        params: As in `minimize`. The first axis of each has length B.
        method: `MMSB`, `RiemannianCG` or `RiemannianLBFGS`.
        max_iter: The most iterations of each problem.
        progress: As in `minimize`. The bar counts finished problems.
        **options: Passed on to `method`. Not offered are `max_eval`, `distributed`, another
            `transport`, and a function as the `preconditioner`.

    Returns:
        The outcome of each problem.
    """
    if not callable(loss_fn):
        raise TypeError(
            f"loss_fn must be a function, but got a {type(loss_fn).__name__}:{BATCH_FORM}"
        )
    if options.get("distributed"):
        raise ValueError("minimize_batch does not offer distributed. Give each rank some problems.")
    options |= {"max_iter": max_iter, "distributed": False}
    solver = make_solver(method, params, options, minimize_batch)
    _check(solver)
    parameters, sign = solver.set.parameters, -1.0 if solver.options.maximize else 1.0
    objective = BatchObjective(loss_fn, parameters, solver.set.name, sign)
    batch = BatchSolver(solver, objective)
    bar_style = {"total": objective.count, "unit": "problem"}
    with progress_bar(progress, method.__name__, **bar_style) as bar, objective.session():
        with _stand_ins(parameters) as undefined:
            batch.status[undefined] = Status.NON_FINITE.value
            if not undefined.all():
                solver.place()
            batch.run(lambda done: bar is None or bar.update(done - bar.n))
            strain = None if undefined.all() else find_strain(solver.set)
        if strain:
            fatal = strain.fatal.reshape(objective.count, -1).any(1).cpu().numpy()
            batch.status[fatal & ~undefined] = Status.LINE_SEARCH_FAILED.value

    outcome, defined = batch.outcome, batch.status != Status.NON_FINITE.value
    loss, grad_norm = (np.where(defined, v, np.nan) for v in (outcome.loss, outcome.grad_norm))
    result = BatchResult(
        status=list(map({s.value: s for s in Status}.__getitem__, batch.status.tolist())),
        loss=torch.from_numpy(sign * loss),
        grad_norm=torch.from_numpy(grad_norm),
        iterations=torch.from_numpy(outcome.iterations),
        evaluations=objective.calls,
        best=int(np.nanargmin(loss)) if defined.any() else None,
        _advice=strain.reason if strain else "",
    )
    if not result.converged.all():
        warn(result.message)
    return result


def _check(solver: Solver) -> None:
    options, parameters = solver.options, solver.set.trainable
    refused = {
        "max_eval": options.max_eval is not None,
        f"transport={options.transport!r}": options.transport != "differentiated",
        "a function as the preconditioner": callable(options.preconditioner),
    }
    for name in filter(refused.get, refused):
        raise ValueError(f"minimize_batch does not offer {name}. minimize does.")
    for parameter in parameters:
        name, manifold = solver.set.name(parameter), manifold_of(parameter)
        if parameter.dim() <= (getattr(manifold, "ndim", None) or 0) or not len(parameter):
            raise ValueError(f"{name} has no first axis of problems before its point:{BATCH_FORM}")
        if len(parameter) != len(parameters[0]):
            raise ValueError(
                f"The first axis must count the problems, but {name} has another than "
                f"{solver.set.name(parameters[0])}:{BATCH_FORM}"
            )
    if not solver.set.parameters:
        raise ValueError("All of params are empty, so there is nothing to fit.")


@contextmanager
def _stand_ins(parameters: list[Tensor]) -> Iterator[np.ndarray]:
    """Flags the problems whose start is not finite, and lends them another's for the time."""
    finite = [p.isfinite().reshape(len(p), -1).all(1).cpu().numpy() for p in parameters]
    undefined = ~np.all(finite, 0)
    rows, lender = np.flatnonzero(undefined).tolist(), int(np.argmin(undefined))
    starts = {p: p[rows] for p in parameters if rows}
    for parameter in starts:
        parameter[rows] = parameter[lender].clone()
    try:
        yield undefined
    finally:
        for parameter, start in starts.items():
            parameter[rows] = start
