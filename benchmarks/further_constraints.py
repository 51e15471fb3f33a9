"""`minimize` with equalities or inequalities on frames, against SciPy's SLSQP and trust-constr.

Each solver is timed until an iterate is within 1e-6 of the optimal loss, with no constraint broken
by more. SciPy gets exact derivatives in NumPy, sparse Jacobians where it takes them, and X ≥ 0 as
bounds. It has orthonormality as further equalities.
"""

import argparse
import math
import time
import warnings
from statistics import median

import geoopt
import numpy as np
import scipy.optimize
import scipy.sparse
import torch
from threadpoolctl import threadpool_limits

from torch_mmsb import minimize

from .harness.meter import Finished
from .problems.constrained import Constrained, balanced_clustering, nonnegative_pca

ACCURACY = 1e-6


class Judge:
    """Ends a solve at the goal or at the limit. Its own time does not count."""

    def __init__(self, problem: Constrained, optimum: float, limit: float) -> None:
        self.seconds, self._limit = math.inf, limit
        self._problem, self._optimum, self._started = problem, optimum, time.process_time()

    def __call__(self, point: np.ndarray, *_) -> None:
        now, x = time.process_time(), point.reshape(self._problem.start.shape)
        if max(self._problem.violation(x), self._problem.loss(x) - self._optimum) <= ACCURACY:
            self.seconds = now - self._started
        if self.seconds < math.inf or now - self._started > self._limit:
            raise Finished
        self._started += time.process_time() - now


def ours(problem: Constrained, judge: Judge) -> None:
    a, start = torch.from_numpy(problem.a), torch.tensor(problem.start)
    if start.shape[1] == 1:
        x = geoopt.ManifoldParameter(start[:, 0], manifold=geoopt.Sphere())
        constraints = {"inequalities": lambda: -x}
    else:
        x = geoopt.ManifoldParameter(start, manifold=geoopt.Stiefel())
        balance = torch.from_numpy(problem.balance)
        constraints = {"equalities": lambda: balance.T @ x}
    options = {"callback": lambda _: judge(x.detach().numpy()), "progress": False}
    minimize(lambda: (x * (a @ x)).sum(), x, **constraints, **options)


class Flat:
    """The problem over the flattened entries."""

    def __init__(self, problem: Constrained) -> None:
        self.a, self.shape = problem.a, problem.start.shape
        rows, columns = self.shape
        self.upper = np.triu_indices(columns)
        balance = np.zeros((rows, 0)) if problem.balance is None else problem.balance
        self.linear = np.kron(balance.T, np.eye(columns))
        self.bounds = scipy.optimize.Bounds(0, np.inf) if problem.balance is None else None

    def loss(self, v):
        gradient = self.curvature(v, v)
        return v @ gradient / 2, gradient

    def curvature(self, _, v):
        return 2 * (self.a @ v.reshape(self.shape)).ravel()

    def equalities(self, v):
        x = v.reshape(self.shape)
        return np.concatenate([(x.T @ x - np.eye(x.shape[1]))[self.upper], self.linear @ v])

    def jacobian(self, v):
        half = np.einsum("ri,jc->ijrc", v.reshape(self.shape), np.eye(self.shape[1]))
        rows = (half + half.swapaxes(0, 1))[self.upper]
        return np.concatenate([rows.reshape(len(rows), -1), self.linear])

    def second_derivative(self, _, multipliers):
        weights = np.zeros((self.shape[1],) * 2)
        weights[self.upper] = multipliers[: len(self.upper[0])]
        return scipy.sparse.kron(scipy.sparse.eye(self.shape[0]), weights + weights.T, "csr")


def slsqp(problem: Constrained, judge: Judge) -> None:
    flat = Flat(problem)
    scipy.optimize.minimize(
        flat.loss,
        problem.start.ravel(),
        method="SLSQP",
        jac=True,
        bounds=flat.bounds,
        constraints={"type": "eq", "fun": flat.equalities, "jac": flat.jacobian},
        callback=judge,
        options={"ftol": 1e-14, "maxiter": 10_000},
    )


def trust_constr(problem: Constrained, judge: Judge) -> None:
    flat = Flat(problem)
    form = np.asarray if flat.bounds is None else scipy.sparse.csr_array  # The faster of the two.
    constraint = scipy.optimize.NonlinearConstraint(
        flat.equalities, 0, 0, lambda v: form(flat.jacobian(v)), flat.second_derivative
    )
    scipy.optimize.minimize(
        flat.loss,
        problem.start.ravel(),
        method="trust-constr",
        jac=True,
        hessp=flat.curvature,
        bounds=flat.bounds,
        constraints=constraint,
        callback=lambda point, _: judge(point),
        options={"gtol": 0, "xtol": 1e-14, "barrier_tol": 1e-14, "maxiter": 10_000},
    )


def seconds(solve, problem: Constrained, optimum: float, limit: float) -> float:
    judge = Judge(problem, optimum, limit)
    try:
        solve(problem, judge)
    except Finished:
        return judge.seconds
    return math.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 2000])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=10.0, help="seconds for each solve")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    solvers = ours, slsqp, trust_constr
    print("| Problem | Entries | `minimize`, s | SLSQP, s | `trust-constr`, s |")
    print("|---|--:|--:|--:|--:|")
    for make in (nonnegative_pca, balanced_clustering):
        for solve in solvers:  # Pays for lazy imports and compilation.
            seconds(solve, make(0, 40), make(0, 40).optimum(), arguments.limit)
        for size in arguments.sizes:
            problems = [make(seed, size) for seed in range(arguments.seeds)]
            cases = [(problem, problem.optimum(), arguments.limit) for problem in problems]
            times = [median(seconds(solve, *case) for case in cases) for solve in solvers]
            cells = (f"{t:.3f}" if t < math.inf else f"over {arguments.limit:g}" for t in times)
            print(f"| {make.__name__} | {size} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
