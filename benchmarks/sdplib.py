"""Solve SDPLIB's max-cut relaxations with default options, against their published optima."""

import argparse
import sys
import time
import warnings
from pathlib import Path

import torch

from torch_mmsb import minimize

from .problems import well_scaled

OPTIMA = {
    "mcp100": 226.1573515,
    "mcp250-1": 317.2643403,
    "maxG11": 629.1647830,
    "maxG32": 1567.6396447,
}
TOLERANCE = 1e-8


def relative_error(path: Path) -> float:
    problem = well_scaled.sdplib(path)
    point = problem.parameters()
    started = time.perf_counter()
    result = minimize(lambda: problem.loss(*point), point)
    error = abs(result.loss / OPTIMA[path.stem] + 1)
    print(
        f"| {path.stem} | {OPTIMA[path.stem]:.7f} | {-result.loss:.7f} | {error:.0e} "
        f"| {result.evaluations} | {time.perf_counter() - started:.1f} | {result.status.name} |"
    )
    return error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds files such as mcp100.dat-s")
    folder = parser.parse_args().folder
    paths = [path for name in OPTIMA if (path := folder / f"{name}.dat-s").is_file()]
    if not paths:
        parser.error(f"{folder} has no .dat-s file of {', '.join(OPTIMA)}")
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Sparse CSR")
    print("| Instance | Published | Found | Relative error | Calls | Seconds | Status |")
    print("|---|--:|--:|--:|--:|--:|---|")
    if max(map(relative_error, paths)) > TOLERANCE:
        sys.exit(f"An optimum was missed by more than {TOLERANCE}.")


if __name__ == "__main__":
    main()
