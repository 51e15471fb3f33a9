"""Rerun the paper's study, and draw its four figures of Dolan–Moré profiles."""

import argparse
import time
import warnings
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from tqdm import tqdm

from torch_mmsb import MMSB, RiemannianCG, Status
from torch_mmsb.methods.conjugate_gradient import ConjugateRule

from .harness.profiles import profile
from .problems import well_scaled
from .problems.problem import Problem

PROBLEMS = {"Rayleigh": well_scaled.rayleigh, "Off-diagonal": well_scaled.off_diagonal}
REGULARIZERS = {"li_fukushima": "Li–Fukushima", "powell": "Powell"}
CLASSES = {"bfgs": "BFGS", "preconvex": "Preconvex"}
XIS = (1, 0.8, 0.1)
CAP = 1000

# The authors' code, which made their figures, differs from their text in these.
SEARCH = {"c1": 1e-4, "c2": 0.999, "strong_wolfe": True, "max_iter": CAP, "tolerance_grad": 1e-6}


class _UnitTrialRule(ConjugateRule):
    def first_trial(self, run, lr) -> float:
        return 1.0


class PaperCG(RiemannianCG):
    """Starts every search at α = 1, as the authors' CG and `scaling="paper"` do."""

    _rule = _UnitTrialRule


VARIANTS = {
    f"{CLASSES[phi]}, {REGULARIZERS[regularizer]}, ξ = {xi}": (
        MMSB,
        {"phi": phi, "regularizer": regularizer, "xi": xi, "scaling": "paper"},
    )
    for phi, regularizer, xi in product(CLASSES, REGULARIZERS, XIS)
} | {f"CG, {beta.upper()}": (PaperCG, {"beta": beta}) for beta in ("hz", "dy")}


def solve(problem: Problem, variant: str, transport: str) -> tuple[float, float, float]:
    """Iterations, seconds and calls, all infinite for a run that does not converge."""
    method, options = VARIANTS[variant]
    point = problem.parameters()
    optimizer = method(point, transport=transport, **SEARCH, **options)
    started = time.perf_counter()
    optimizer.step(lambda: problem.loss(*point))
    seconds, result = time.perf_counter() - started, optimizer.result
    if result.status is not Status.CONVERGED:
        return np.inf, np.inf, np.inf
    return result.iterations, seconds, result.evaluations


def draw(costs: np.ndarray, problem: str, regularizer: str, path: Path) -> None:
    names = [name for name in VARIANTS if regularizer in name or name.startswith("CG")]
    costs = costs[:, [name in names for name in VARIANTS]]
    ratios = np.linspace(1, 2.5 if problem == "Rayleigh" else 6, 300)
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
    styles = [f"C{color}{line}" for line in ("-", "--") for color in range(3)] + ["k-", "k:"]
    for measure, (axis, title) in enumerate(zip(axes, ("iterations", "time"), strict=True)):
        shares = profile(costs[..., measure], ratios)
        for name, share, style in zip(names, shares, styles, strict=True):
            axis.plot(ratios, share, style, label=name.replace(f" {regularizer},", ""))
        axis.set(title=f"{problem}, {regularizer}: {title}", xlabel="τ, the ratio to the best")
    axes[0].set(ylabel="share of instances", ylim=(0, 1.02))
    axes[1].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.savefig(path, dpi=80)


def summary(costs: np.ndarray) -> str:
    iterations, seconds, calls = np.median(costs, axis=0)
    unsolved = int(np.isinf(costs[:, 0]).sum())
    return f"{iterations:.0f} ({unsolved}) | {calls:.0f} | {1e3 * seconds:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="3 instances in place of 100")
    parser.add_argument("--transport", default="projection", help="the paper's text has another")
    parser.add_argument("--output", type=Path, default=Path("out"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "The line search failed")  # Counted as unsolved.
    solve(well_scaled.rayleigh(0), "CG, HZ", arguments.transport)  # Pays for lazy imports.

    costs = {}
    for name, make in PROBLEMS.items():
        instances = map(make, tqdm(range(3 if arguments.quick else 100), name))
        costs[name] = np.array(
            [[solve(p, variant, arguments.transport) for variant in VARIANTS] for p in instances]
        )
        for key, regularizer in REGULARIZERS.items():
            draw(costs[name], name, regularizer, arguments.output / f"{name.lower()}_{key}.png")
    print("| Median of |", *(f"{name}: iterations (unsolved) | calls | ms |" for name in PROBLEMS))
    print("|---|" + "--:|" * 6)
    for index, variant in enumerate(VARIANTS):
        print(f"| {variant} |", *(f"{summary(table[:, index])} |" for table in costs.values()))


if __name__ == "__main__":
    main()
