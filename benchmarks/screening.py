"""What `preconditioner="auto"` costs on well-scaled problems, against `None` on the same start."""

import argparse
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import torch
from threadpoolctl import threadpool_limits

from torch_mmsb import MMSB

from .harness.meter import Meter
from .harness.report import REAL
from .harness.solvers import ours
from .problems import well_scaled
from .problems.problem import Problem
from .race import PROBLEMS, replay


def ratio(problem: Problem) -> float:
    solvers = [partial(ours, method=MMSB, preconditioner=choice) for choice in ("auto", None)]
    judged = [Meter(problem).run(solve) for solve in solvers]
    rounds = [
        [replay(*pair).seconds for pair in zip(judged, solvers, strict=True)] for _ in range(3)
    ]
    learning, plain = map(min, zip(*rounds, strict=True))
    return learning / plain


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with SDPLIB's maxG32.dat-s")
    table = {name: entry[:2] for name, entry in PROBLEMS.items() if name not in REAL}
    if folder := parser.parse_args().data:
        table["maxG32"] = partial(well_scaled.sdplib, folder / "maxG32.dat-s"), 3
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    print("| Problem | Time with it, over the time without |\n|---|--:|")
    for name, (make, count) in table.items():
        print(
            f"| {name} | {geometric_mean(ratio(make(seed)) for seed in range(count)):.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
