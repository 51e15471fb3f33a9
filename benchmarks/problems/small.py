"""A problem in SciPy's form, as the outside suites give them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass
class SmallProblem:
    name: str
    evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]]  # The loss and its gradient.
    start: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    goal: float | None = None  # The loss that counts as solved, if the optimum is published.
