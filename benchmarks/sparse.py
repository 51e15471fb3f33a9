"""Losses over indexed rows: `minimize` beside its learned preconditioner, GTSAM and SciPy.

The pose graphs need `pip install gtsam`.
"""

import argparse
import math
import resource
import time
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import scipy.optimize
import torch
from threadpoolctl import threadpool_limits

from torch_mmsb import minimize

from .problems import indexed

GOAL, PATIENCE = 1e-5, 20.0  # The share of the minimum to come within, and a limit in seconds.
GENERATED = [
    *(indexed.bundle, indexed.robust_bundle, indexed.rod, indexed.flattening),
    *(indexed.ranking, indexed.rotation_averaging, indexed.completion),
]


class Trace(list):
    """The loss, the calls and the seconds at each point of a run."""

    def __init__(self) -> None:
        self._started = time.perf_counter()

    def note(self, loss: float, calls: int = 0) -> bool:
        self.append((loss, calls, time.perf_counter() - self._started))
        return self[-1][2] > PATIENCE

    def reaching(self, least: float) -> tuple[float, float]:
        found = (point[1:] for point in self if point[0] <= least + GOAL * abs(least))
        return next(found, (math.inf, math.inf))


def ours(make, seed: int, **options) -> Trace:
    torch.manual_seed(seed)
    params, loss = make()[:2]
    trace = Trace()
    result = minimize(
        loss,
        params,
        callback=lambda r: trace.note(r.loss, r.evaluations),
        progress=False,
        **options,
    )
    trace.note(result.loss, result.evaluations)
    return trace


def by_scipy(make, seed: int) -> Trace:
    """`least_squares` with the Jacobian's pattern, as in SciPy's cookbook."""
    torch.manual_seed(seed)
    residuals, start, pattern = make()[2]
    trace = Trace()

    def note(values):
        if trace.note((found := residuals(values)) @ found / 2):
            raise TimeoutError
        return found

    with suppress(TimeoutError):
        scipy.optimize.least_squares(note, start, jac_sparsity=pattern, x_scale="jac", ftol=1e-12)
    return trace


def by_gtsam(edges) -> float:
    """The seconds of its faster optimizer, with its own form of the cost and the same start."""
    import gtsam

    (r, t), (i, j, turn, shift, kappa, tau) = indexed.chordal_start(*edges), edges
    is_planar = t.shape[1] == 2

    def pose(r, t):
        if is_planar:
            return gtsam.Pose2(*t, math.atan2(r[1, 0], r[0, 0]))
        return gtsam.Pose3(gtsam.Rot3(r), t)

    between = gtsam.BetweenFactorPose2 if is_planar else gtsam.BetweenFactorPose3
    prior = gtsam.PriorFactorPose2 if is_planar else gtsam.PriorFactorPose3
    graph, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for k in range(len(r)):
        start.insert(k, pose(r[k], t[k]))
    graph.add(prior(0, pose(r[0], t[0]), gtsam.noiseModel.Unit.Create(3 if is_planar else 6)))
    for e in range(len(i)):
        weights = [tau[e], tau[e], 2 * kappa[e]] if is_planar else [2 * kappa[e]] * 3 + [tau[e]] * 3
        noise = gtsam.noiseModel.Diagonal.Precisions(np.array(weights))
        graph.add(between(int(i[e]), int(j[e]), pose(turn[e], shift[e]), noise))
    traces = []
    for method in 2 * [gtsam.GaussNewtonOptimizer, gtsam.LevenbergMarquardtOptimizer]:
        trace, optimizer = Trace(), method(graph, start)
        with suppress(RuntimeError):  # Gauss and Newton's system may be singular.
            for _ in range(12):
                optimizer.iterate()
                trace.note(optimizer.error())
        traces.append(trace)
    least = min(point[0] for trace in traces for point in trace)
    return min(trace.reaching(least)[1] for trace in traces)


def _cell(calls: float, seconds: float) -> str:
    return (
        "unsolved" if seconds == math.inf else f"{seconds:.2f} s" + f", {calls} calls" * (calls > 0)
    )


def race(name: str, make, seed: int, peer=None) -> None:
    runs = [ours(make, seed) for _ in range(3)]
    learned = ours(make, seed, preconditioner="learned")
    least = min(runs[0][-1][0], learned[-1][0])
    best = min(runs, key=lambda trace: trace.reaching(least)[1])
    cells = best.reaching(least), best[-1][1:], learned.reaching(least)
    own = " | ".join(_cell(*cell) for cell in cells)
    print(f"| {name} | {own} | {peer(least) if peer else '–'} |", flush=True)


def growth() -> None:
    print("\n| Poses | Calls | Seconds | Peak MiB of the process |\n|--:|--:|--:|--:|")
    for poses in (1000, 10_000, 100_000):
        trace = ours(partial(indexed.pose_graph, indexed.city(poses)), 0)
        calls, seconds = trace.reaching(trace[-1][0])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"| {poses:,} | {calls} | {seconds:.2f} | {peak:.0f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", nargs="*", type=Path, help="pose graphs in g2o's format")
    parser.add_argument("--growth", action="store_true", help="only show how the cost grows")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    if arguments.growth:
        return growth()
    print("| Problem | To the goal | To the stop | Learned | Peer |\n|---|--:|--:|--:|--:|")
    graphs = {path.stem: indexed.read_g2o(path.read_text()) for path in arguments.graphs}
    for name, edges in (
        graphs | {"city, 10,000 poses": indexed.city(10_000)} if graphs else {}
    ).items():
        seconds = by_gtsam(edges)
        race(name, partial(indexed.pose_graph, edges), 0, lambda _, s=seconds: f"GTSAM, {s:.3f} s")
    for make in GENERATED:
        peer = None
        if make is indexed.bundle:
            trace = by_scipy(make, arguments.seed)
            peer = lambda least, t=trace: f"SciPy, {_cell(*t.reaching(least))}"  # noqa: E731
        race(make.__name__, make, arguments.seed, peer)
    return None


if __name__ == "__main__":
    main()
