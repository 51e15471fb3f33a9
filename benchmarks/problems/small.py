"""A problem in SciPy's form, as the outside suites give them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor


@dataclass
class SmallProblem:
    name: str
    evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]]  # The loss and its gradient.
    start: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    goal: float | None = None  # The loss that counts as solved, if the optimum is published.
    residuals: Callable[[Tensor], Tensor] | None = None  # In torch, for a sum of their squares.
