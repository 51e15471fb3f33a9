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
from .optim.batch_solver import BatchSolver, Outcomes
from .optim.optimizer import LineSearchOptimizer, make_solver
from .optim.solver import Solver
from .progress import progress_bar
from .result import BatchResult, Status
from .stopping.verdict import describe, find_precision_loss
from .warning import warn


@untraced
def minimize_batch(
    loss_fn: Callable[[], Tensor],
    params: Any,
    *,
    method: type[LineSearchOptimizer] = MMSB,
    max_iter: int = 10_000,
    progress: bool | None = None,
    callback: Callable[[BatchResult], Any] | None = None,
    **options: Any,
) -> BatchResult:
    """Minimize B independent losses by changing `params` in place. Warns once of any failures.

    Each problem has its own direction, line search, preconditioner, tolerance and status, and one
    call of `loss_fn` serves them all. A loss of NaN shortens only that problem's step. An exception
    cannot be traced to one problem, so it propagates, and leaves each problem at its last accepted
    point.

    Args:
        loss_fn: Takes no arguments and returns B losses, the i-th from slice i of the parameters
            alone. It must not call `backward`.
        params: As in `minimize`. The first axis of each has length B.
        method: `MMSB`, `RiemannianCG` or `RiemannianLBFGS`.
        max_iter: The most iterations of each problem.
        progress: As in `minimize`. The bar counts finished problems.
        callback: Called with the `BatchResult` so far whenever problems have taken a step, with
            autograd off. A true return value ends the run, without a warning.
        **options: Passed on to `method`. `max_eval` limits the calls of `loss_fn`. There is no
            support for `distributed`, another `transport`, or a function as the `preconditioner`.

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
    objective = BatchObjective(loss_fn, parameters, solver.options.max_eval, sign, solver.set.name)
    batch, stopped = BatchSolver(solver, objective), False

    def result_of(outcomes: Outcomes, advice: str = "") -> BatchResult:
        return _result(outcomes, objective.calls, sign, advice, solver.messages.more_budget)

    def observe() -> bool:
        nonlocal stopped
        if bar is not None:
            bar.update(batch.finished - bar.n)
        if callback is not None and (outcomes := batch.outcomes()).iterations.any():
            stopped = bool(callback(result_of(outcomes)))
        return stopped

    bar_style = {"total": len(parameters[0]), "unit": "problem"}
    with progress_bar(progress, method.__name__, **bar_style) as bar, objective.session():
        with _stand_ins(parameters) as undefined, _old_gradients(parameters):
            if not undefined.all():
                solver.place()
                batch.solve(~undefined, observe)
            outcomes = batch.outcomes()
            precision_loss = None if undefined.all() else find_precision_loss(solver.set)
        if bar is not None:
            bar.update(len(undefined) - bar.n)
    advice = describe(batch.findings, solver.set), precision_loss and precision_loss.reason
    result = result_of(outcomes, " ".join(filter(None, advice)))
    if not (stopped or result.converged.all()):
        warn(result.message)
    return result


def _result(outcomes: Outcomes, calls: int, sign: float, advice: str, budget: str) -> BatchResult:
    defined = outcomes.status != Status.NON_FINITE.value
    loss, grad_norm = (np.where(defined, v, np.nan) for v in (outcomes.loss, outcomes.grad_norm))
    statuses = {status.value: status for status in Status}
    return BatchResult(
        status=[statuses[value] for value in outcomes.status.tolist()],
        loss=torch.from_numpy(sign * loss),
        grad_norm=torch.from_numpy(grad_norm),
        iterations=torch.from_numpy(outcomes.iterations),
        evaluations=calls,
        best=int(np.nanargmin(loss)) if defined.any() else None,
        _advice=advice,
        _budget=budget,
    )


def _check(solver: Solver) -> None:
    options, parameters = solver.options, solver.set.trainable
    refused = {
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
    """Yield flags for the problems whose start is not finite, and lend them a finite start."""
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


@contextmanager
def _old_gradients(parameters: list[Tensor]) -> Iterator[None]:
    """Restore `.grad` afterwards, since the last evaluation need not be at the solutions."""
    gradients = [parameter.grad for parameter in parameters]
    try:
        yield
    finally:
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient
