"""CUTEst problems, from Gratton and Toint's translation S2MPJ in the package `optiprofiler`."""

import importlib
import importlib.util
import sys
import zlib
from pathlib import Path

import numpy as np

from .small import SmallProblem

SHAKE = 0.05


def translation(name: str):
    """The problem as S2MPJ has it. Its files import each other by bare names."""
    folder = Path(importlib.util.find_spec("optiprofiler").origin).parent / "problem_libs/s2mpj/src"
    sys.path += {str(folder), str(folder / "python_problems")} - set(sys.path)
    return getattr(importlib.import_module(name), name)()


def load(name: str, seed: int) -> SmallProblem:
    """From the published start, with each entry shaken by 5% of itself, or by 0.05 if it is 0."""
    problem = translation(name)
    start, low, high = (np.ravel(v) for v in (problem.x0, problem.xlower, problem.xupper))
    low, high = np.where(low > -1e20, low, -np.inf), np.where(high < 1e20, high, np.inf)
    noise = np.random.default_rng([seed, zlib.crc32(name.encode())]).standard_normal(len(start))
    start = (start + SHAKE * noise * np.where(start == 0, 1.0, start)).clip(low, high)

    def evaluate(values: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = problem.fgx(values[:, None].copy())
        return float(np.ravel(loss)[0]), np.asarray(gradient, float).ravel()

    bounded = np.isfinite([low, high]).any()
    return SmallProblem(name, evaluate, start, (low, high) if bounded else None)
