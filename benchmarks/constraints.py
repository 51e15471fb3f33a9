"""Calls of the loss on `Box`, `Simplex` and `FixedRank`, against SciPy and Pymanopt."""

import warnings
from statistics import median

import geoopt
import numpy as np
import pymanopt
import scipy.optimize
import torch

from torch_mmsb import minimize
from torch_mmsb.manifolds import Box, FixedRank, Simplex

SEEDS = range(10)
MOST_CALLS = 1000


def calls_until(loss, x, done) -> float:
    """The calls after which `done()` holds, or infinity."""
    options = {"tolerance_grad": 0, "max_eval": MOST_CALLS, "progress": False}
    result = minimize(loss, [x], callback=lambda _: done(), **options)
    return result.evaluations if done() else np.inf


def design(seed: int, rows: int, columns: int, kind: str) -> np.ndarray:
    random = np.random.default_rng(seed)
    if kind == "positive":
        return random.random((rows, columns))
    a = random.standard_normal((rows, columns))
    return a * np.logspace(-1, 1, columns) if kind == "scaled" else a


def nnls(seed: int, rows: int, columns: int, kind: str) -> tuple[float, float]:
    """Our calls and those of L-BFGS-B, to an error of 1e-6 in SciPy's NNLS answer."""
    a, random = design(seed, rows, columns, kind), np.random.default_rng([seed, 1])
    b = a @ (random.standard_normal(columns) + (kind == "positive") / 2) + random.random(rows)
    answer, errors = scipy.optimize.nnls(a, b)[0], []

    def error(x):
        return abs(x - answer).max() / abs(answer).max()

    def value_and_gradient(x):
        errors.append(error(x))
        return np.square(a @ x - b).sum(), 2 * a.T @ (a @ x - b)

    limits = {"ftol": 0, "gtol": 0, "maxfun": MOST_CALLS}
    bounds, start = [(0, None)] * columns, np.ones(columns)
    scipy.optimize.minimize(value_and_gradient, start, jac=True, bounds=bounds, options=limits)
    x, ta, tb = geoopt.ManifoldParameter(torch.tensor(start), Box(0)), *map(torch.tensor, (a, b))
    ours = calls_until(
        lambda: (ta @ x - tb).square().sum(), x, lambda: error(x.detach().numpy()) < 1e-6
    )
    return ours, next((k for k, e in enumerate(errors, 1) if e < 1e-6), np.inf)


def on_a_face(seed: int, rows: int, columns: int, kind: str):
    """Least squares whose optimality conditions hold at a point with two thirds of it zero."""
    torch.manual_seed(seed)
    a, support = torch.tensor(design(seed, rows, columns, kind)), torch.arange(columns) % 3 == 0
    answer = support * torch.rand(columns, dtype=torch.float64)
    answer /= answer.sum()
    gradient = 1 + ~support * torch.rand(columns, dtype=torch.float64)
    return a, a @ (answer - torch.linalg.solve(a.T @ a, gradient / 2)), answer


def simplex(*problem) -> float:
    a, b, answer = on_a_face(*problem)
    x = geoopt.ManifoldParameter(torch.ones_like(answer) / len(answer), Simplex())
    return calls_until(lambda: (a @ x - b).square().sum(), x, lambda: (x - answer).norm() < 1e-6)


def completion(seed: int, condition: float, share: float) -> tuple[float, float]:
    """Our calls and the gradient calls of Pymanopt's CG, to recover a 100 × 80 matrix of rank 4."""
    torch.manual_seed(seed)
    u, v = (torch.linalg.qr(torch.randn(n, 4).double()).Q for n in (100, 80))
    truth = u * torch.logspace(2, 2 - np.log10(condition), 4).double() @ v.T
    seen, calls = torch.rand(100, 80) < share, []
    x = geoopt.ManifoldParameter(FixedRank(4).random(100, 80, dtype=torch.float64))
    left, values, right = (factor.numpy() for factor in torch.linalg.svd(x.detach()))

    def recovered(matrix):
        return bool((matrix - truth).norm() < 1e-6 * truth.norm())

    manifold = pymanopt.manifolds.FixedRankEmbedded(100, 80, 4)

    @pymanopt.function.pytorch(manifold)
    def cost(u, s, vt):
        return (seen * (u * s @ vt - truth)).square().sum()

    @pymanopt.function.numpy(manifold)
    def gradient(u, s, vt):
        calls.append(recovered(torch.tensor(u * s @ vt)))
        return cost.get_gradient_operator()(u, s, vt)

    limits = {"max_iterations": MOST_CALLS, "max_cost_evaluations": 10**6, "verbosity": 0}
    pymanopt.optimizers.ConjugateGradient(min_gradient_norm=1e-6, **limits).run(
        pymanopt.Problem(manifold, cost, euclidean_gradient=gradient),
        initial_point=(left[:, :4], values[:4], right[:4]),
    )
    ours = calls_until(lambda: (seen * (x - truth)).square().sum(), x, lambda: recovered(x))
    return ours, calls.index(True) + 1 if any(calls) else np.inf


def row(name: str, runs: list) -> None:
    cells = [f"{median(c):.0f} | {np.isfinite(c).sum()}/{len(c)}" for c in zip(*runs, strict=True)]
    print("|", " | ".join([name, *cells, "| "][:3]).replace("inf", "–"), "|", flush=True)


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print("| Problem | Calls | Solved | The peer's calls | Solved |\n|---|--:|--:|--:|--:|")
    for kind in ("normal", "positive", "scaled"):
        row(f"NNLS, 200 × 100, {kind}", [nnls(seed, 200, 100, kind) for seed in SEEDS])
    for kind in ("normal", "positive", "scaled"):
        row(f"Simplex, 120 × 60, {kind}", [[simplex(seed, 120, 60, kind)] for seed in SEEDS])
    for condition, share in [(1, 0.3), (10, 0.3), (100, 0.3), (100, 0.5)]:
        runs = [completion(seed, condition, share) for seed in SEEDS]
        row(f"Completion, condition {condition}, {share:.0%} seen", runs)


if __name__ == "__main__":
    main()
