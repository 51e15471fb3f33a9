"""`minimize` with equalities or inequalities on frames, against SciPy's SLSQP and trust-constr.

Each solver is timed until an iterate is within 1e-6 of the optimal loss, with no constraint broken
by more. SciPy gets exact gradients in NumPy, sparse Jacobians where it takes them, X ≥ 0 as bounds,
and orthonormality as further equalities. trust-constr runs without and with exact Hessians.
"""

import argparse
import math
import time
import warnings
from functools import partial
from statistics import median

import geoopt
import numpy as np
import scipy.optimize
import scipy.sparse
import torch
from threadpoolctl import threadpool_limits

from torch_mmsb import minimize

from .harness.meter import Finished
from .problems.constrained import Constrained, balanced_clustering, fair_clustering, nonnegative_pca

ACCURACY = 1e-6
PATIENCE, LEAST_LIMIT = 6, 2.0  # A peer is stopped at this multiple of our time, or these seconds.


class Judge:
    """Ends a solve at the goal or at the limit. Its own time does not count."""

    def __init__(self, problem: Constrained, optimum: float, limit: float) -> None:
        self.seconds, self._limit = math.inf, limit
        self._problem, self._optimum, self._started = problem, optimum, time.process_time()

    def restart(self) -> None:
        self._started = time.process_time()

    def __call__(self, point: np.ndarray, *_) -> None:
        now, x = time.process_time(), point.reshape(self._problem.start.shape)
        if max(self._problem.violation(x), self._problem.loss(x) - self._optimum) <= ACCURACY:
            self.seconds = now - self._started
        if self.seconds < math.inf or now - self._started > self._limit:
            raise Finished
        self._started += time.process_time() - now


def ours(problem: Constrained, judge: Judge) -> None:
    a, start = torch.from_numpy(problem.a), torch.tensor(problem.start)
    on_sphere = start.shape[1] == 1
    manifold = geoopt.Sphere() if on_sphere else geoopt.Stiefel()
    x = geoopt.ManifoldParameter(start[:, 0] if on_sphere else start, manifold=manifold)
    constraints = {
        "equalities": problem.equalities and (lambda: problem.equalities(x)),
        "inequalities": (lambda: -x) if problem.nonnegative else None,
    }
    options = {"callback": lambda _: judge(x.detach().numpy()), "progress": False}
    minimize(lambda: (x * (a @ x)).sum(), x, **constraints, **options)


class Flat:
    """The problem over the flattened entries."""

    def __init__(self, problem: Constrained) -> None:
        self.a, self.shape = problem.a, problem.start.shape
        self.upper = np.triu_indices(self.shape[1])
        self.bounds = scipy.optimize.Bounds(0, np.inf) if problem.nonnegative else None
        if problem.nonnegative and problem.equalities:
            # The row sums imply one of these, and SciPy needs independent equalities.
            self.upper = tuple(indices[:-1] for indices in self.upper)
        self.offset, self.linear = np.zeros(0), np.zeros((0, problem.start.size))
        if problem.equalities:
            self.offset = problem.equalities(np.zeros(self.shape)).ravel()
            units = np.eye(problem.start.size).reshape(-1, *self.shape)
            self.linear = np.array([problem.equalities(u).ravel() - self.offset for u in units]).T

    def loss(self, v):
        gradient = self.curvature(v, v)
        return v @ gradient / 2, gradient

    def curvature(self, _, v):
        return 2 * (self.a @ v.reshape(self.shape)).ravel()

    def equalities(self, v):
        x = v.reshape(self.shape)
        orthonormality = (x.T @ x - np.eye(x.shape[1]))[self.upper]
        return np.concatenate([orthonormality, self.linear @ v + self.offset])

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
    judge.restart()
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


def trust_constr(problem: Constrained, judge: Judge, exact: bool) -> None:
    flat = Flat(problem)
    judge.restart()
    form = np.asarray if flat.bounds is None else scipy.sparse.csr_array  # The faster of the two.
    constraint = scipy.optimize.NonlinearConstraint(
        flat.equalities,
        0,
        0,
        lambda v: form(flat.jacobian(v)),
        flat.second_derivative if exact else scipy.optimize.BFGS(),
    )
    scipy.optimize.minimize(
        flat.loss,
        problem.start.ravel(),
        method="trust-constr",
        jac=True,
        hessp=flat.curvature if exact else None,
        bounds=flat.bounds,
        constraints=constraint,
        callback=lambda point, _: judge(point),
        options={"gtol": 0, "xtol": 1e-14, "barrier_tol": 1e-14, "maxiter": 10_000},
    )


def seconds(solve, problem: Constrained, optimum: float, limit: float) -> float:
    """More than the limit if it was stopped there, and infinity if it ended short of the goal."""
    judge = Judge(problem, optimum, limit)
    try:
        solve(problem, judge)
    except Finished:
        return min(judge.seconds, 2 * limit)
    return math.inf


PEERS = {
    "SLSQP": slsqp,
    "`trust-constr`": partial(trust_constr, exact=False),
    "The same with Hessians": partial(trust_constr, exact=True),
}


def race(problems: list[Constrained]) -> list[str]:
    """The median seconds of each solver."""
    cases = [(problem, problem.optimum()) for problem in problems]
    own = median(seconds(ours, *case, limit=60) for case in cases)
    limit = min(max(PATIENCE * own, LEAST_LIMIT), 60)
    peers = [median(seconds(solve, *case, limit) for case in cases) for solve in PEERS.values()]
    return [
        f"{t:.2f}" if t <= limit else f"over {limit:.1f}" if t < math.inf else "ends short"
        for t in (own, *peers)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 2000])
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    print(f"| Problem | Entries | `minimize` | {' | '.join(PEERS)} |\n|---|--:|--:|--:|--:|--:|")
    for make in (nonnegative_pca, balanced_clustering, fair_clustering):
        race([make(0, 40)])  # Pays for lazy imports and compilation.
        for size in arguments.sizes:
            cells = race([make(seed, size) for seed in range(arguments.seeds)])
            print(f"| {make.__name__} | {size} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
