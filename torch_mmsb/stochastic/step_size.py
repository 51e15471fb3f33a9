"""How a tensor measures its step size η, which is a learning rate in Adam's units.

Three measurements move it, and none depends on the tensor's width or on how it was initialized:

    log η ← log η + rate · (COSINE·c − SLOPE·s + PULL·log(a/η)).

- c is the cosine between the gradient and the momentum. It is positive if the latest steps were too
  short, and negative if they overshot.
- s is the slope ⟨G, x − x₀⟩ of the loss along the way travelled from the start, divided by its own
  root mean square. It is negative while that way still leads downhill, and positive once noise has
  carried the weights too far. This is what protects a pretrained model.
- The anchor a is the distance travelled, divided by the root of the sum of the squared steps in
  units of η, as in Ivgi et al.'s DoG. Where noise hides c and s, it keeps η from running away or
  dying out.

None of them sees a game run away, where each player's own loss falls while the gradients grow. So a
surge of any tensor's gradient shortens the large steps of all tensors.

The figures in this module are from the tuning models of `benchmarks.loops` and
`benchmarks.fine_tuning`, and from the tests of `tests/stochastic/test_step_size.py`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .gradient_size import VANISHED

# The first η and the least anchor, as shares of the size σ of the entries. The first is a usual
# rate for fine-tuning, and below the least a step would be lost to the rounding of float32.
FIRST, LEAST = 0.002, 1e-5
SIZE_OF_ZEROS = 0.1  # σ for a tensor of zeros. η then finds answers of any size from 1e-3 to 1e3.
# The weights of the three measurements. With a SLOPE of 0.5, a wide cosine head ends 60 steps at
# twice the loss. With a PULL of 0.15, the step size of `copying` collapses and its loss doubles.
COSINE, SLOPE, PULL = 2.0, 0.8, 0.4
# The factor on the anchor. With 0.4, a model that starts at its optimum suffers half the noise, but
# one that starts at random learns more slowly: `factorization` ends 7% higher.
REACH = 0.55
# The rate starts at RATE, and has halved after HALF_LIFE steps. With a half-life of 60, noise in η
# raises the loss of a small regression by 2%.
RATE, HALF_LIFE = 0.45, 25
SLOPE_MEMORY = 50  # In steps. With 10, batches of one row bias s, and the loss ends higher.
# The trend is a running mean of the evidence, with the rate TREND_RATE. Noise alone rarely takes it
# above CLEAR_TREND. When it is, the age falls to RENEWED_AGE divided by the excess. Without this, a
# model that has rested at its optimum for 6000 steps cannot follow a change of its data in 1500.
TREND_RATE, CLEAR_TREND, RENEWED_AGE = 0.1, 0.4, 20
# The most that one step's evidence for a longer step counts, plus twice the trend. Without this
# limit, noise alone lengthens some steps twentyfold, and a model that starts at its optimum and
# sees one row a step suffers twice as much. With 0.3, `recurrent` ends a tenth higher.
UNPROVEN = 0.6
# The strength of the gradient below which the anchor shrinks with it. Without this, rounding errors
# take the accuracy of a classifier that has long fitted its data from 0.90 to 0.80.
FADED = 0.01
MOST_OVER_ANCHOR = 20  # It bounds η where a persistent gradient moves nothing.
# On a curved manifold, the largest η and the largest entry of the way, as multiples of σ. With
# steps of 0.2, the wide cosine head falls behind Adam.
CURVED_STEP, CURVED_WAY = 0.35, 1.5
# In a game, as under a reversed gradient, the evidence for longer steps never ends. So an η above
# BRISK times the size of the weights rises more slowly. With 0.2, a generator can fly off.
BRISK = 0.05
# A surge of a gradient shortens each η above CALM times the size of the weights, unless that tensor
# has a trend above STEADY. Without this, domain-adversarial training ends in NaN. Without the
# exception, a network learns targets of size 1e5 far more slowly.
CALM, STEADY = 0.02, 0.3


class Evidence(NamedTuple):
    """What one gradient says about the step size, with one number for each tensor of a stack."""

    cosine: Tensor
    slope: Tensor  # The derivative of the loss along the unit vector of the way travelled.
    way: Tensor  # The typical size of an entry of that way.
    strength: Tensor  # 1, or less if the gradient has all but vanished.
    is_projected: Tensor  # Whether the user undoes a part of most steps.


class StepSize(NamedTuple):
    """The state of the rule, with one number for each tensor of a stack.

    Attributes:
        step_size: η.
        typical_entry: σ, the size of an entry when the measurement began.
        age: The count of steps since then, or fewer if the loss has since changed.
        path: The sum of the squared entries of those steps, each in units of its η.
        slope_size: The running root mean square of the slope.
        trend: The running mean of COSINE·c − SLOPE·s.
    """

    step_size: Tensor
    typical_entry: Tensor
    age: Tensor
    path: Tensor
    slope_size: Tensor
    trend: Tensor

    def begin(self, flags: Tensor, typical_entry: Tensor) -> None:
        """Begin the measurement anew for the flagged tensors.

        One that has a step size and no age comes from an older checkpoint, and keeps its step size.
        """
        is_kept = ~flags | ((self.age == 0) & (self.step_size > 0))
        torch.where(is_kept, self.step_size, FIRST * typical_entry, out=self.step_size)
        torch.where(flags, typical_entry, self.typical_entry, out=self.typical_entry)
        for total in (self.path, self.slope_size, self.trend):
            total.masked_fill_(flags, 0)
        self.age.masked_fill_(flags, 1)

    def shorten(self, flag: Tensor) -> None:
        """Halve η and its anchor if the flag is 1."""
        self.step_size.div_(1 + flag)
        self.path.mul_((1 + flag) ** 2)

    def alarm(self, surge: Tensor, size: Tensor) -> Tensor:
        """Two rows: each surge that no steady descent explains, or 1, and its gradient's size."""
        return torch.stack([torch.where(self.trend < STEADY, surge, 1), size]).flatten(1)

    def brake(self, alarm: Tensor) -> None:
        """Shorten a large η and its anchor after an alarm in any tensor of the model."""
        large = CALM * self.typical_entry.clamp_min(SIZE_OF_ZEROS)
        factor = (self.step_size / large).clamp_(max=alarm).clamp_min_(1)
        self.step_size.div_(factor)
        self.path.mul_(factor.square_())

    def adapt(self, evidence: Evidence, steps: float | Tensor, lr: float, is_curved: bool) -> None:
        """Update η from evidence that stands for so many steps, which were taken at this `lr`."""
        size, typical = self.step_size, self.typical_entry
        weight = evidence.slope.sign().mul_(self.path.sign()).abs_().mul_(steps)
        signal = self._signal(evidence, weight)
        self.trend.lerp_(signal, weight.sign().mul_(TREND_RATE))
        self.trend.masked_fill_(evidence.is_projected, 0)
        renewed = (self.trend - CLEAR_TREND).clamp_min_(0).reciprocal_().mul_(RENEWED_AGE)
        self.age.add_(weight).clamp_(max=renewed)

        way = torch.minimum(evidence.way, CURVED_WAY * typical) if is_curved else evidence.way
        fading = (evidence.strength * (REACH / FADED)).clamp_(max=REACH)
        anchor = self.path.rsqrt().mul_(way).mul_(fading).clamp_(min=LEAST * typical)
        signal.clamp_(max=self.trend.clamp_min(0).mul_(2).add_(UNPROVEN))
        signal.add_((anchor / size).log_(), alpha=PULL).mul_(weight).div_(self.age + HALF_LIFE)
        # A schedule that shortens the steps must not be undone by a larger step size.
        signal.mul_(RATE * HALF_LIFE * min(lr, 1.0)).clamp_(max=1)
        room = torch.hypot(typical.clamp_min(SIZE_OF_ZEROS), way).mul_(BRISK).div_(size)
        signal = torch.minimum(signal, signal * room.clamp_(max=1))
        adapted = signal.exp_().mul_(size).clamp_(max=anchor.mul_(MOST_OVER_ANCHOR))
        if is_curved:
            adapted.clamp_(max=CURVED_STEP * typical)
        torch.where(weight > 0, adapted, size, out=size)

    def _signal(self, evidence: Evidence, weight: Tensor) -> Tensor:
        """COSINE·c − SLOPE·s. This also updates the size of the slope."""
        cosine, slope, _, strength, is_projected = evidence
        share = (weight / self.age.clamp(max=SLOPE_MEMORY)).clamp_(max=1)
        kept = self.slope_size * (1 - share).sqrt_()
        torch.hypot(kept, slope * share.sqrt_(), out=self.slope_size)
        slope = (slope / self.slope_size).clamp_(-3, 3)
        # A gradient that the user's projection cancels persists however long the steps are.
        cosine = torch.minimum(cosine, (cosine * strength).masked_fill_(is_projected, 0))
        return cosine.mul_(COSINE).addcmul_(slope, strength, value=-SLOPE).nan_to_num_(0)


class Alarms(NamedTuple):
    """What the parts report in one step."""

    raised: list[Tensor]  # `StepSize.alarm`, of each part that has measured its gradient.
    usual_gradients: list[Tensor]  # Of all parts.

    def loudest(self) -> Tensor | None:
        """The largest alarm, or `None` if it is known without waiting for a device that none rang.

        A gradient that vanishes beside the others raises none. That of a bias before a batch norm
        is only rounding error, and surges all the time.
        """
        if not self.raised:
            return None
        surges, sizes = torch.cat([alarm.to(self.raised[0]) for alarm in self.raised], 1)
        if surges.is_cpu and surges.amax() <= 1:
            return None
        largest = torch.cat([usual.flatten().to(sizes) for usual in self.usual_gradients]).amax()
        return torch.where(sizes > VANISHED * largest, surges, 1).amax()
