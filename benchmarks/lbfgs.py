"""The time of a call in `RiemannianLBFGS` and in `torch.optim.LBFGS`, with the same history."""

import warnings
from functools import partial

import torch
from threadpoolctl import threadpool_limits

from torch_mmsb import RiemannianLBFGS

from .harness.meter import Meter
from .harness.solvers import ours, torch_lbfgs
from .problems import fits, well_scaled

CASES = [(well_scaled.max_cut, 10, 100), (fits.patch_pca, 100, 400), (well_scaled.rayleigh, 10, 40)]


def main() -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    print("| Problem | Pairs | Our µs a call | torch's | Ratio |\n|---|--:|--:|--:|--:|")
    for make, pairs, calls in CASES:
        problem, solvers = make(0), (partial(ours, method=RiemannianLBFGS), torch_lbfgs)
        rounds = [
            [
                Meter(problem, calls=calls).run(partial(s, history_size=pairs)).seconds
                for s in solvers
            ]
            for _ in range(5)
        ]
        own, theirs = (1e6 * min(times) / calls for times in zip(*rounds, strict=True))
        print(f"| {make.__name__} | {pairs} | {own:.0f} | {theirs:.0f} | {own / theirs:.2f} |")


if __name__ == "__main__":
    main()
