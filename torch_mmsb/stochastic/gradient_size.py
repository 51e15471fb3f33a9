"""The usual size of a tensor's gradient, which tells a spike and a vanished gradient."""

from typing import NamedTuple

import torch
from torch import Tensor

# A gradient is scaled down to SPIKE times the usual size. One that stays that large raises the
# usual size by two fifths a step. Without this limit, one huge entry freezes its whole matrix.
SPIKE = 10
# A gradient above this multiple of its peak is a surge. With 1, `factorization` ends a tenth
# higher. With 3, domain-adversarial training runs away in one run of five.
SURGE = 2
# The first steps have no usual size to go by, so these many are judged by those that follow them.
REVIEWED_STEPS = 5
# The share of its peak below which a gradient counts less and less as evidence. Without it, a
# classifier that has fitted its data lengthens its steps until the weights are huge.
VANISHED = 0.01
# The share of the peak that is added to √v. Without it, an entry whose gradient is only rounding
# error would take a full step.
FLOOR = 1e-6


class GradientSize(NamedTuple):
    """Root mean squares of the gradient's entries, with one number for each tensor of a stack.

    Attributes:
        usual_gradient: The running mean over the steps.
        peak_gradient: The largest value that this mean has had.
    """

    usual_gradient: Tensor
    peak_gradient: Tensor

    def is_surely_usual(self, size: Tensor) -> bool:
        """Whether there is no spike. On a device the answer is no, since it would have to wait."""
        return size.is_cpu and (size / self.usual_gradient).max().item() <= SPIKE

    def learn(self, size: Tensor, steps: int, rate: float | Tensor) -> Tensor:
        """Take in a size that stands for so many steps, and return the factor that clips it.

        A spike stands for one step in any case.
        """
        usual, limit = self.usual_gradient, SPIKE * self.usual_gradient
        allowed = torch.where(usual > 0, torch.minimum(size, limit), size)
        allowed.clamp_(max=torch.finfo(size.dtype).max ** 0.75)  # Sums of entries stay finite.
        share = torch.where(size > limit, 1, steps * size.sign()).mul_(rate).clamp_(max=1)
        mean = torch.hypot(usual * (1 - share).sqrt_(), allowed * share.sqrt_())
        torch.where(usual > 0, mean, allowed, out=usual)
        self.peak_gradient.clamp_(min=usual).clamp_(min=torch.finfo(usual.dtype).tiny / FLOOR)
        return allowed.div_(size).nan_to_num_(1)

    def surge(self, size: Tensor, peak: Tensor) -> Tensor:
        """The factor by which this size has raised the earlier `peak`, or 1 if it is no surge."""
        is_known = peak > torch.finfo(peak.dtype).tiny / FLOOR
        return torch.where(is_known & (size > SURGE * peak), self.peak_gradient / peak, 1)

    def review(self, size: Tensor) -> Tensor:
        """Clip the earlier gradients in hindsight, given the newest size. Return the factor."""
        factor = (SPIKE * size / self.usual_gradient).clamp_(max=1).masked_fill_(size == 0, 1)
        for mean in self:
            mean.mul_(factor)
        return factor

    def floored(self, root_variance: Tensor) -> Tensor:
        return torch.add(root_variance, self.peak_gradient, alpha=FLOOR)

    def strength(self, size: Tensor) -> Tensor:
        """How far a gradient of this size counts as evidence about the step size, from 0 to 1."""
        return (size / self.peak_gradient).div_(VANISHED).clamp_(max=1)
