"""Dolan and Moré's performance profiles."""

import numpy as np


def profile(costs: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """For each solver, the share of instances (rows) solved within each ratio of the best."""
    within = np.isfinite(costs) & (costs <= ratios[:, None, None] * costs.min(1, keepdims=True))
    return within.mean(1).T
