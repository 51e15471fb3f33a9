"""The running average of the points, for a run whose length is not known.

After step t, the average gives the point of step k the weight (kᵖ − (k − 1)ᵖ)/tᵖ. It then lags the
newest point by Σ ((k − 1)/t)ᵖ·Δₖ, where Δₖ is the move of step k. The state holds that sum, with
the next power of two in place of t. So a step changes it only in the rows that have moved.
"""

from torch import Tensor

# The exponent p, which puts most of the weight on the last sixth of the steps. With 3, the mean
# loss of the tuning models of `benchmarks.loops` is 3% higher.
POWER = 6


def _horizon(steps: int) -> int:
    return 1 << max(steps - 1, 0).bit_length()


def rescale(lag: Tensor, step: int) -> None:
    """Rescale all rows of the sum if this step moves on to the next power of two."""
    if _horizon(step) != _horizon(step - 1):
        lag.mul_(0.5**POWER)


def add_move(lag: Tensor, move: Tensor, step: int) -> None:
    lag.add_(move, alpha=((step - 1) / _horizon(step)) ** POWER)


def average(point: Tensor, lag: Tensor, steps: int) -> Tensor:
    """The running average, which lies near the manifold but not on it."""
    return point - lag * (_horizon(steps) / steps) ** POWER
