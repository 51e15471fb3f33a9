"""How a tensor finds its step size, as a share d of the typical size of its entries.

If a new gradient points the way of the momentum, the steps have been too short. If it points back,
they have been too long. So log d follows the cosine between the two, in Adam's scaling:

    log d ← log d + rate · (cosine + PULL · (d₁ − d)/(d₁ + d)).

The cosine alone is short-sighted: under noise it shrinks the steps long before that pays. The
second term therefore draws d toward a usual share d₁, which is smaller for a larger tensor.

The figures below are from the tuning models of `benchmarks.loops`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# The first d. Pretrained weights bear this much, and from scratch it grows within some tens of steps.
FIRST = 0.01
# With no pull, networks that train from scratch end about 5% higher.
PULL = 0.25
# The rate starts here, and has halved after so many steps. At twice the rate, hyperbolic embeddings
# leave the origin too soon and end 6% higher.
RATE, HALF_LIFE = 0.35, 150


class Limits(NamedTuple):
    """What the shape and the manifold of a tensor say about its step size."""

    breadth: float  # The side of a square matrix with as many entries, or the length of a vector.
    entries: int
    is_curved: bool

    @property
    def usual(self) -> float:
        """d₁. One value for all sizes either harms a pretrained model or slows a small network."""
        return min(USUAL / math.sqrt(self.breadth), 0.2)

    @property
    def largest(self) -> float:
        """A curved manifold has a size of its own. In flat space this only prevents overflow."""
        return 0.5 if self.is_curved else 1e6


def adapt(
    size: Tensor, typical: Tensor, cosine: Tensor, limits: Limits, step: int, weight: float | Tensor
) -> None:
    """Update the step size dσ in place. `weight` counts the steps that this cosine stands for."""
    # The cosine of a few entries is mostly noise, so it gets a lower rate.
    rate = RATE / (1 + step / HALF_LIFE) / (1 + 10 / math.sqrt(limits.entries))
    below, total = (torch.add(size, typical, alpha=sign * limits.usual) for sign in (-1, 1))
    signal = torch.addcdiv(cosine, below, total, value=-PULL)
    size.mul_(signal.mul_(rate * weight).exp_()).clamp_max_(limits.largest * typical)
USUAL=1.1
