"""A Taylor test of the gradient along the retraction."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .arrays.noise import SEED
from .arrays.ops import total
from .closure.modes import untraced
from .closure.objective import Objective
from .descent.stalls import LOSS_ULPS
from .space.parameters import ParameterSet, as_groups
from .space.product import Product


@dataclass(frozen=True)
class GradientReport:
    """Whether the gradient passed (`ok`), and why or why not (`verdict`)."""

    ok: bool
    verdict: str

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return self.verdict


@untraced
def check_gradient(loss_fn: Callable[[], Any], params: Any) -> GradientReport:
    """Test whether autograd's gradient predicts how `loss_fn()` changes on the manifold.

    For a right gradient, (f(R(x, tu)) − f(R(x, −tu)))/2t = ⟨g, u⟩ + O(t²). Each parameter is tested
    along its gradient and along a random direction, for ever shorter t. The parameters and their
    `.grad` are left as they were.

    Args:
        loss_fn: Takes no arguments and returns the loss.
        params: What an optimizer takes, or one tensor, or a module.

    Returns:
        A report with `ok` and `verdict`.
    """
    groups = torch.optim.Optimizer(as_groups(params), {}).param_groups
    checked = ParameterSet(groups, "differentiated")
    if not checked.parameters:
        return GradientReport(False, "No parameter requires a gradient, so none can be checked.")
    saved = [(p, p.detach().clone(), p.grad) for p in checked.parameters]
    objective = Objective(loss_fn, checked.parameters)
    with objective.session():
        try:
            checked.place()
            Product(checked.parameters, "differentiated").leave_boundary()
            return _check(checked, objective)
        finally:
            for parameter, values, gradient in saved:
                parameter.copy_(values)
                parameter.grad = gradient


def _check(checked: ParameterSet, objective: Objective) -> GradientReport:
    losses = [objective.evaluate() for _ in range(3)]
    gradients = {p: p.grad for p in checked.parameters}
    if not all(map(math.isfinite, losses)):
        return GradientReport(False, "The loss is NaN or infinite at these parameters.")
    eps = max(objective.eps, *(torch.finfo(p.dtype).eps for p in checked.parameters))
    # A GPU may add in any order, which changes a small loss by far more than its own rounding.
    gradient_terms = total([(p * g).abs().sum() for p, g in gradients.items() if g is not None])
    if max(losses) - min(losses) > LOSS_ULPS * eps * (abs(losses[0]) + gradient_terms):
        return GradientReport(
            False,
            f"The loss is random: three calls at one point gave {losses}. Turn off dropout, "
            "and fix the batch and any other sampling.",
        )
    generator = torch.Generator("cpu").manual_seed(SEED)
    for parameter, gradient in gradients.items():
        if gradient is not None and not gradient.isfinite().all():
            return GradientReport(
                False, f"{checked.name(parameter)} has a NaN or infinite gradient."
            )
        parameter.grad = gradient
        mismatch = _compare(parameter, objective, losses[0], eps, generator)
        if mismatch and math.isnan(mismatch[1]):
            return GradientReport(
                False,
                f"{checked.name(parameter)} could not be checked: the loss is NaN or infinite "
                "right beside it. Move it away from the edge of the loss's domain.",
            )
        if mismatch:
            return GradientReport(
                False,
                f"{checked.name(parameter)} has a wrong gradient: it gives the slope "
                f"{mismatch[0]:.6g} where the loss has {mismatch[1]:.6g}. Look for detach(), "
                "item(), no_grad, a wrong custom backward, or a kink at this very point.",
            )
    return GradientReport(True, "The gradient matches the loss, as far as rounding lets one tell.")


def _compare(
    parameter: Tensor, objective: Objective, loss: float, eps: float, generator: torch.Generator
) -> tuple[float, float] | None:
    """The claimed and the measured slope along a direction where they differ, if there is one."""
    random = torch.randn(
        (1, *parameter.shape), dtype=parameter.dtype, generator=generator, device="cpu"
    )
    product = Product([parameter], "differentiated")
    product.load(*[{parameter: random.to(parameter.device)}] * 2)
    product.start(False)
    gram = [list(map(float, row)) for row in product.adopt_pair()]
    usual = math.sqrt(abs(gram[0][0]) / parameter.numel())  # The slope in a random direction.
    for row in (0, 1):
        if (norm := math.sqrt(abs(gram[row][row]))) > 0:
            claimed = gram[0][row] / norm
            tolerance = (1e-2 if eps > 1e-10 else 1e-5) * max(abs(claimed), usual)
            direction = [0.0] * row + [1 / norm]
            product.aim(direction)
            size, rungs = product.extent(), []
            for rung in _ladder(product, objective, direction, size, eps):
                if abs(rung.slope - claimed) <= tolerance:
                    break
                rungs.append(rung)
            else:
                measured = _settled_slope(rungs, claimed, 10 * tolerance, loss, size, eps)
                if measured is not None:
                    return claimed, measured
    product.undo()
    return None


class _Rung(NamedTuple):
    """The loss at t and at −t."""

    t: float
    ahead: float
    behind: float

    @property
    def slope(self) -> float:
        return (self.ahead - self.behind) / (2 * self.t)


def _ladder(
    product: Product, objective: Objective, direction: list[float], size: float, eps: float
) -> Iterator[_Rung]:
    """Ever shorter steps both ways, down to where rounding rules."""

    def loss_at(t: float) -> float:
        product.aim([math.copysign(c, t) for c in direction])
        return objective.at_trial(product.undo) if product.move(abs(t)) else math.nan

    t, shortest = 0.1 * max(size, 1.0), max(min(size, 1.0) or 1.0, 1e-12) * eps**0.6
    while t > shortest:
        yield _Rung(t, loss_at(t), loss_at(-t))
        t /= 3


def _settled_slope(
    rungs: list[_Rung], claimed: float, margin: float, loss: float, size: float, eps: float
) -> float | None:
    """The slope on which the rungs agree, if it is clearly not the claimed. NaN if none has one."""
    if not any(math.isfinite(rung.slope) for rung in rungs):
        return math.nan
    # A loss that stands still where it should move is a small difference of terms of order one,
    # like the cross-entropy of a confident model.
    still = (r for r in rungs if len({r.ahead, r.behind, loss}) < 3)
    coarse = any(r.t * abs(claimed) > 8 * eps * abs(loss) for r in still)
    settled = None
    for longer, rung in pairwise(rungs):
        curvature = abs(rung.ahead + rung.behind - 2 * loss) / rung.t**2
        terms = abs(loss) + coarse + size * (abs(claimed) + curvature * size)
        error, noise = abs(rung.slope - claimed), 2 * eps * terms / rung.t
        if error > 8 * (abs(rung.slope - longer.slope) + noise) and error > margin:
            settled = rung.slope
        elif settled is not None and error + noise < abs(rung.slope - settled):
            settled = None  # Longer steps had crossed kinks, as in a network with ReLU.
    return settled
