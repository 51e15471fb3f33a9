"""How a tensor finds its step size, as a share d of the typical size σ of its entries.

If a new gradient points the way of the momentum, the steps have been too short. If it points back,
they have been too long. So log d follows the cosine between the two:

    log d ← log d + rate · (cosine + PULL · (a − d)/(a + d)).

The cosine alone is short-sighted: under noise it shrinks the steps long before that pays. The
second term therefore draws d toward an anchor a. The anchor is the largest d so far, but at most
the share that usually suits a tensor of this width when it is trained from scratch. In flat space
it also rises with the square root of any growth of the entries. Without that, the model
`factorization`, whose factors must grow twentyfold, ends at a loss that is a third higher.

The figures in this module are from the tuning models of `benchmarks.loops`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# The largest initial d. From there d can grow tenfold within some tens of steps.
FIRST = 0.01
# The strength of the pull toward the anchor. A stronger pull suits short runs, and a weaker one
# long runs. Between 0.25 and 0.4, the loss of either changes by less than 2%.
PULL = 0.3
# The rate at which log d adapts starts at RATE, and has halved after HALF_LIFE steps. If it starts
# at 0.7, the hyperbolic embeddings of `hierarchy` leave the origin too soon, and the loss ends 6%
# higher.
RATE, HALF_LIFE = 0.3, 150
# The largest width at which the anchor always starts at `usual_share`. A wider tensor that does not
# look randomly initialized is probably pretrained, and starts at `cautious_share`. The usual share
# would ruin it: MiniLM then ends at the loss of random guessing.
NARROW = 128


class Profile(NamedTuple):
    """What the shape and the manifold of a tensor say about its step size."""

    width: int  # The shorter side of a matrix, or the length of a vector.
    entries: int
    dimensions: int
    is_curved: bool

    @property
    def usual_share(self) -> float:
        return min(1.1 / math.sqrt(self.width), 0.2)

    @property
    def cautious_share(self) -> float:
        """The anchor for pretrained weights. At width 768 it gives Adam's usual steps of 2e-5."""
        return self.usual_share * max((NARROW / self.width) ** 2.5, 0.01)

    @property
    def largest_share(self) -> float:
        """The upper limit on d.

        A curved manifold has a size of its own. In flat space the limit only prevents overflow.
        """
        return 0.5 if self.is_curved else 1e6


class StepSize(NamedTuple):
    """dσ, aσ and σ, with one number for each tensor of a stack."""

    step_size: Tensor
    anchor: Tensor
    typical_entry: Tensor

    def begin(self, matrices: Tensor, profile: Profile) -> None:
        """Set the first anchor and step size, from `typical_entry` and the tensors' values."""
        size, anchor, typical = self
        anchor.fill_(profile.usual_share)
        if profile.width > NARROW:
            anchor.fill_(profile.cautious_share)
            if profile.dimensions > 1:
                is_random = _looks_random(matrices).reshape(anchor.numel(), -1).all(1)
                anchor.masked_fill_(is_random.view_as(anchor), profile.usual_share)
        torch.minimum(anchor.mul_(typical), FIRST * typical, out=size)

    def adapt(
        self, cosine: Tensor, matrices: Tensor, profile: Profile, step: int, weight: float | Tensor
    ) -> None:
        """Update the step size and the anchor. `weight` counts the steps that the cosine covers."""
        size, anchor, typical = self
        # The cosine of a few entries is mostly noise, so it gets a lower rate.
        rate = RATE / (1 + step / HALF_LIFE) / (1 + 10 / math.sqrt(profile.entries))
        target = anchor
        if not profile.is_curved:
            axes = tuple(range(matrices.dim() - profile.dimensions, matrices.dim()))
            norm = torch.linalg.vector_norm(matrices, dim=axes, keepdim=True)
            growth = norm.div_(typical).mul_((anchor.numel() / matrices.numel()) ** 0.5)
            target = growth.clamp_min_(1).sqrt_().mul_(anchor)
        signal = torch.addcdiv(cosine, target - size, target + size, value=PULL)
        size.mul_(signal.mul_(rate * weight).exp_()).clamp_max_(profile.largest_share * typical)
        if profile.width > NARROW:
            anchor.clamp_(size, profile.usual_share * typical)


def _looks_random(matrices: Tensor) -> Tensor:
    """Whether the norms of the rows and columns vary as they would with independent entries.

    The ratio of their variance to the expected one is near 1 for a random initialization, and far
    above 1 for the wide matrices of pretrained language models. It is 0 for a rotation, and
    undefined for zeros.
    """
    squares = matrices.abs().square()
    spreads = (squares.mean(axis).var(-1) * squares.shape[axis] for axis in (-2, -1))
    ratio = torch.maximum(*spreads) / squares.var((-2, -1))
    return (ratio - 1).abs() < 0.5
