"""`minimize` and SciPy's methods on a `SmallProblem`, with every loss noted."""

import math
from contextlib import suppress
from typing import NamedTuple

import geoopt
import numpy as np
import scipy.optimize
import torch

from torch_mmsb import minimize
from torch_mmsb.manifolds import Box

from ..problems.small import SmallProblem
from .meter import Finished

MOST_CALLS = 3000


class Trace(NamedTuple):
    losses: np.ndarray  # At each call, with infinity where it was undefined.
    final: float
    success: bool  # As the solver claims.

    def calls_to(self, goal: float) -> float:
        reached = np.flatnonzero(self.losses <= goal)
        return reached[0] + 1 if reached.size else math.inf


def _noting(problem: SmallProblem, losses: list[float]):
    def evaluate(values: np.ndarray) -> tuple[float, np.ndarray]:
        if len(losses) == MOST_CALLS:
            raise Finished
        try:
            with np.errstate(all="ignore"):
                loss, gradient = problem.evaluate(values)
        except (ArithmeticError, ValueError):
            loss, gradient = math.nan, np.full(len(values), math.nan)
        losses.append(loss if math.isfinite(loss) else math.inf)
        return loss, gradient

    return evaluate


def ours(problem: SmallProblem, **options) -> Trace:
    x, losses = torch.tensor(problem.start, requires_grad=True), []
    if problem.bounds:
        x = geoopt.ManifoldParameter(x.detach(), Box(*problem.bounds))
    evaluate = _noting(problem, losses)

    def closure() -> float | torch.Tensor:
        if problem.residuals:
            loss = problem.residuals(x).square().sum()
            losses.append(loss.nan_to_num(math.inf).item())
            return loss
        loss, gradient = evaluate(x.detach().numpy())
        x.grad = torch.from_numpy(gradient)
        return loss

    result = minimize(closure, [x], max_eval=MOST_CALLS, progress=False, **options)
    return Trace(np.array(losses), result.loss, result.converged)


def least_squares(problem: SmallProblem) -> Trace:
    """SciPy's defaults, with the exact Jacobian. That counts as a call too."""
    losses = []

    def residuals(values: np.ndarray) -> np.ndarray:
        found = problem.residuals(torch.tensor(values))
        losses.append(found.square().sum().nan_to_num(math.inf).item())
        return found.numpy()

    def jacobian(values: np.ndarray) -> np.ndarray:
        losses.append(losses[-1])
        return torch.func.jacfwd(problem.residuals)(torch.tensor(values)).numpy()

    result = scipy.optimize.least_squares(residuals, problem.start, jacobian)
    return Trace(np.array(losses), 2 * result.cost, bool(result.success))


def scipys(problem: SmallProblem, method: str, **options) -> Trace:
    losses, bounds = [], problem.bounds and scipy.optimize.Bounds(*problem.bounds)
    with suppress(Finished):
        result = scipy.optimize.minimize(
            _noting(problem, losses),
            problem.start,
            jac=True,
            method=method,
            bounds=bounds,
            options=options,
        )
        return Trace(np.array(losses), float(result.fun), bool(result.success))
    return Trace(np.array(losses), min(losses), False)
