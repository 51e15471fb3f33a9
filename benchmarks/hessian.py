"""The measured Hessian: its verdicts, its speed beside SciPy's Newton methods, and its cost."""

import argparse
import math
import time
import warnings
from functools import partial
from statistics import median

import numpy as np
import scipy.optimize
import torch
from threadpoolctl import threadpool_limits

from torch_mmsb import minimize
from torch_mmsb.closure.objective import Objective
from torch_mmsb.curvature.meter import Meter

from .problems import fits, science, well_scaled
from .problems.linear_models import RIGHT, linear_model

SEEDS = range(3)


def logistic(seed: int) -> science.Job:
    problem = fits.logistic(seed)
    x = torch.cat(problem.start).requires_grad_()
    return science.Job(lambda: problem.loss(x[:-1], x[-1]), [x], math.nan)


JOBS = {
    "logistic": logistic,
    "spectral_line": lambda seed: science.spectral_line(seed=seed),
    "calibration": lambda seed: science.calibration(seed=seed),
    "beam_modes": lambda seed: science.beam_modes(seed=seed),
}


def verdicts(count: int) -> None:
    print(
        "| Linear models | Runs | Solved | False successes | Median calls |\n|---|--:|--:|--:|--:|"
    )
    rows = {}
    for job in map(linear_model, range(1000, 1000 + count)):
        result = minimize(job.loss, job.params, progress=False)
        is_right = job.exact() < job.least + RIGHT[job.params[0].dtype]
        row = result.converged and is_right, result.converged and not is_right, result.evaluations
        rows.setdefault(job.params[0].dtype, []).append(row)
    for dtype, own in rows.items():
        solved, wrong, calls = zip(*own, strict=True)
        name = str(dtype).removeprefix("torch.")
        print(f"| {name} | {len(own)} | {sum(solved)} | {sum(wrong)} | {median(calls):.0f} |")


def trust_exact(job: science.Job) -> float:
    """SciPy's trust regions, with the same torch loss and its Hessian by autograd."""
    (x,) = job.params

    def loss_and_gradient(values, create_graph=False):
        x.data = torch.tensor(values)
        return (loss := job.loss()), torch.autograd.grad(loss, x, create_graph=create_graph)[0]

    def evaluate(values):
        return tuple(tensor.detach().numpy() for tensor in loss_and_gradient(values))

    def hessian(values):
        gradient, identity = loss_and_gradient(values, True)[1], torch.eye(len(x)).to(x)
        return torch.autograd.grad(gradient, x, identity, is_grads_batched=True)[0].numpy()

    start = x.detach().numpy().copy()
    return scipy.optimize.minimize(
        evaluate, start, jac=True, hess=hessian, method="trust-exact"
    ).fun


def ours(job: science.Job, preconditioner: str) -> float:
    return minimize(job.loss, job.params, preconditioner=preconditioner, progress=False).loss


SOLVERS = {
    '`"auto"`': partial(ours, preconditioner="auto"),
    '`"hessian"`': partial(ours, preconditioner="hessian"),
    "Levenberg–Marquardt": lambda job: 2 * job.levenberg_marquardt().cost,
    "`trust-exact`": trust_exact,
}


def applies(solver: str, job: science.Job) -> bool:
    if solver == "`trust-exact`":
        return type(job.params[0]) is torch.Tensor and len(job.params) == 1
    return solver != "Levenberg–Marquardt" or job.levenberg_marquardt is not None


def race() -> None:
    print(f"\n| Milliseconds to the stop | {' | '.join(SOLVERS)} |\n|---|{'--:|' * len(SOLVERS)}")
    for name, make in JOBS.items():
        cells = []
        for solver, solve in SOLVERS.items():
            if not applies(solver, make(0)):
                cells.append("–")
                continue
            runs = [min(timed(solve, make(seed)) for _ in range(3)) for seed in SEEDS]
            is_wrong = any(excess > 1e-6 for _, excess in runs)
            cells.append(f"{1e3 * median(t for t, _ in runs):.1f}" + ", wrong" * is_wrong)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def timed(solve, job: science.Job) -> tuple[float, float]:
    """The seconds, and the relative excess over the least loss, where that is known."""
    started = time.perf_counter()
    loss = solve(job)
    return time.perf_counter() - started, loss / job.least - 1


def costs() -> None:
    """Sets the model by which "auto" decides beside the true time of a measurement."""
    print("\n| One measurement | Entries | Predicted ms | True ms |\n|---|--:|--:|--:|")
    jobs = {name: make(0)[:2] for name, make in JOBS.items()}
    for make in (well_scaled.rayleigh, well_scaled.off_diagonal, fits.directions, fits.mixture):
        x = (problem := make(0)).parameters()
        jobs[make.__name__] = partial(problem.loss, *x), x
    for name, (loss, params) in jobs.items():
        objective, seconds = Objective(loss, params), []
        with objective.session(), np.errstate(all="ignore"):
            objective.evaluate()
            meter = Meter(objective, params)
            for _ in range(3):
                started = time.perf_counter()
                meter.measure(np.arange(1), 0.0, False).root()
                seconds.append(time.perf_counter() - started)
        cells = f"{meter.entries} | {1e3 * meter.cost().seconds:.1f} | {1e3 * min(seconds):.1f}"
        print(f"| {name} | {cells} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=120, help="the number of linear models")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.simplefilter("ignore")  # Failures are counted.
    verdicts(arguments.models)
    race()
    costs()


if __name__ == "__main__":
    main()
