"""What the Numba loops and the NumPy views each save, end to end."""

import warnings

import torch
from threadpoolctl import threadpool_limits

from torch_mmsb.arrays.sizes import sized

from .harness.meter import Meter
from .harness.report import REAL
from .harness.solvers import OURS
from .race import PROBLEMS

PATHS = {
    "Plain torch": {"compiled": False, "numpy_entries": 0},
    "With NumPy": {"compiled": False},
    "With both": {},
}
CALLS = 50


def seconds_a_call(problem, path: dict) -> float:
    with sized(**path):
        return Meter(problem, calls=CALLS).run(OURS["MMSB"][0]).seconds / CALLS


def main() -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.filterwarnings("ignore", "Sparse CSR")
    print("| µs a call, closure included |", " | ".join(PATHS), "|\n|---|--:|--:|--:|")
    for name in (name for name in PROBLEMS if name not in REAL):
        problem = PROBLEMS[name][0](0)
        rounds = [[seconds_a_call(problem, path) for path in PATHS.values()] for _ in range(15)]
        best = map(min, zip(*rounds, strict=True))
        print(f"| {name} |", " | ".join(f"{1e6 * seconds:.0f}" for seconds in best), "|")


if __name__ == "__main__":
    main()
