"""`minimize` beside SciPy's solvers, on NIST's certified regressions and on CUTEst."""

import argparse
import math
import time
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import matplotlib.pyplot as plt
import numpy as np
import torch
from tqdm import tqdm

from .harness.profiles import profile
from .harness.small_solvers import least_squares, ours, scipys
from .problems import cutest, nist
from .problems.small import SmallProblem

DEFAULTS = {
    "minimize": ours,
    "L-BFGS-B": partial(scipys, method="L-BFGS-B"),
    "BFGS": partial(scipys, method="BFGS"),
}
REGRESSION = DEFAULTS | {"least_squares": least_squares}
# With their default tolerances, SciPy's solvers would often stop before the goal.
TO_THE_END = DEFAULTS | {
    "L-BFGS-B": partial(scipys, method="L-BFGS-B", ftol=0, gtol=0),
    "BFGS": partial(scipys, method="BFGS", gtol=0),
}


def verdicts(problems: list[SmallProblem]) -> np.ndarray:
    """Print how each solver ends with its defaults, and return its calls where it is right."""
    heads = f"Solved, of {len(problems)} | Claims success elsewhere | Calls when solved | Seconds"
    print(f"| NIST | {heads} |\n|---|--:|--:|--:|--:|")
    columns = []
    for name, solve in REGRESSION.items():
        solve(problems[0])  # Pays for lazy imports.
        started = time.perf_counter()
        traces = list(map(solve, problems))
        seconds = time.perf_counter() - started
        solved = np.array([t.final <= p.goal for t, p in zip(traces, problems, strict=True)])
        claimed, calls = np.array([(t.success, len(t.losses)) for t in traces]).T
        mean = geometric_mean(calls[solved])
        cells = f"{solved.sum()} | {claimed[~solved].sum()} | {mean:.0f} | {seconds:.1f}"
        print(f"| {name} | {cells} |", flush=True)
        columns.append(np.where(solved, calls, math.inf))
    return np.stack(columns, 1)


def calls_to_the_best(problem: SmallProblem) -> list[float]:
    """Each solver's, to within 1e-6 of the lowest loss that any finds. BFGS takes no bounds."""
    solvers = list(TO_THE_END.values())[: 2 if problem.bounds else 3]
    traces = [solve(problem) for solve in solvers]
    best = min(trace.losses.min() for trace in traces)
    return [trace.calls_to(best + 1e-6 * max(1, abs(best))) for trace in traces]


def compare(title: str, problems: list[SmallProblem]) -> np.ndarray:
    calls = np.array([calls_to_the_best(p) for p in tqdm(problems, title, disable=None)])
    print(f"\n| {title} | Reached, of {len(problems)} | Calls over L-BFGS-B's |\n|---|--:|--:|")
    for name, own in zip(TO_THE_END, calls.T, strict=False):
        both = np.isfinite(own) & np.isfinite(calls[:, 1])
        ratio = geometric_mean(own[both] / calls[both, 1])
        print(f"| {name} | {np.isfinite(own).sum()} | {ratio:.2f} |", flush=True)
    return calls


def draw(tables: dict[str, np.ndarray], path: Path) -> None:
    figure, axes = plt.subplots(
        1, len(tables), figsize=(10, 3.2), sharey=True, squeeze=False, layout="constrained"
    )
    ratios = np.geomspace(1, 16, 300)
    for axis, (title, calls) in zip(axes[0], tables.items(), strict=True):
        for name, shares in zip(REGRESSION, profile(calls, ratios), strict=False):
            axis.plot(ratios, shares, label=name)
        axis.set(title=title, xscale="log", xlabel="calls, over those of the best", ylim=(0, 1.02))
        axis.set_xticks([1, 2, 4, 8, 16], ["1", "2", "4", "8", "16"])
        axis.minorticks_off()
    axes[0, 0].set_ylabel("share of the problems solved")
    axes[0, 0].legend(loc="lower right", frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nist", type=Path, help="a folder with NIST's .dat files")
    parser.add_argument("--cutest", type=Path, help="a file with names of CUTEst problems")
    parser.add_argument("--seed", type=int, default=10, help="of the shaken starts")
    parser.add_argument("--output", type=Path, default=Path("out"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # Failures are counted.
    tables = {}
    if arguments.nist:
        if not (paths := sorted(arguments.nist.glob("*.dat"))):
            parser.error(f"{arguments.nist} has no .dat file")
        tables["NIST"] = verdicts([problem for path in paths for problem in nist.read(path)])
    if arguments.cutest:
        problems = [cutest.load(n, arguments.seed) for n in arguments.cutest.read_text().split()]
        for title, bounded in (("CUTEst, free", False), ("CUTEst, bounded", True)):
            if own := [problem for problem in problems if bool(problem.bounds) == bounded]:
                tables[title] = compare(title, own)
    if not tables:
        parser.error("give --nist, --cutest or both")
    arguments.output.mkdir(parents=True, exist_ok=True)
    draw(tables, arguments.output / "suites.png")


if __name__ == "__main__":
    main()
