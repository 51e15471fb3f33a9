"""Calls to the published optimum of the CSAIL pose graph, with and without a factorization."""

import argparse
import warnings
from pathlib import Path

import numpy as np

from examples.pose_graph import Edges, solve

OPTIMUM, TOLERANCE = 31.7037, 1e-5


def read(path: Path) -> Edges:
    """A g2o file of planar edges, with the weights of SE-Sync."""
    lines = [line for line in path.read_text().splitlines() if line.startswith("EDGE_SE2")]
    i, j, dx, dy, angle, xx, xy, _, yy, _, kappa = np.loadtxt(lines, usecols=range(1, 12)).T
    tau = 2 * (xx * yy - xy * xy) / (xx + yy)
    return Edges(i.astype(int), j.astype(int), angle, np.stack([dx, dy], 1), kappa, tau)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="CSAIL.g2o")
    edges = read(parser.parse_args().file)
    warnings.filterwarnings("ignore", "Stopped before convergence")
    choices = {
        "Factorization": {},
        "Learned": {"preconditioner": "auto"},
        "None": {"preconditioner": None},
    }
    print("| Preconditioner | Calls | Cost |\n|---|--:|--:|")
    for name, options in choices.items():
        _, result = solve(
            edges, max_eval=2000, callback=lambda r: r.loss < OPTIMUM * (1 + TOLERANCE), **options
        )
        print(f"| {name} | {result.evaluations} | {result.loss:.4f} |")


if __name__ == "__main__":
    main()
