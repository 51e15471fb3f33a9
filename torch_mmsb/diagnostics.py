"""A Taylor test of the gradient along the retraction."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .geometry import Product
from .objective import Objective
from .roster import Roster, as_groups
from .stopping import LOSS_ULPS


@dataclass(frozen=True)
class GradientReport:
    """Whether the gradient passed (`ok`), and why or why not (`verdict`)."""

    ok: bool
    verdict: str

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return self.verdict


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
    roster = Roster(groups, "differentiated")
    if not roster.parameters:
        return GradientReport(False, "No parameter requires a gradient, so none can be checked.")
    saved = [(p, p.detach().clone(), p.grad) for p in roster.parameters]
    objective = Objective(loss_fn, roster.parameters)
    with objective.session():
        try:
            roster.place()
            return _check(roster, objective)
        finally:
            for parameter, values, gradient in saved:
                parameter.copy_(values)
                parameter.grad = gradient


def _check(roster: Roster, objective: Objective) -> GradientReport:
    losses = [objective.evaluate() for _ in range(3)]
    gradients = {p: p.grad for p in roster.parameters}
    if not all(map(math.isfinite, losses)):
        return GradientReport(False, "The loss is NaN or infinite at these parameters.")
    eps = max(objective.eps, *(torch.finfo(p.dtype).eps for p in roster.parameters))
    if max(losses) - min(losses) > LOSS_ULPS * eps * abs(losses[0]):
        return GradientReport(
            False,
            f"The loss is random: three calls at one point gave {losses}. Turn off dropout with "
            "model.eval(), and fix the batch and any other sampling.",
        )
    generator = torch.Generator().manual_seed(0)
    for parameter, gradient in gradients.items():
        if gradient is not None and not gradient.isfinite().all():
            return GradientReport(
                False, f"{roster.name(parameter)} has a NaN or infinite gradient."
            )
        parameter.grad = gradient
        if mismatch := _compare(parameter, objective, losses[0], eps, generator):
            return GradientReport(
                False,
                f"{roster.name(parameter)} has a wrong gradient: it gives the slope "
                f"{mismatch[0]:.6g} where the loss has {mismatch[1]:.6g}. Look for detach(), "
                "item(), no_grad, a wrong custom backward, or a kink at this very point.",
            )
    return GradientReport(True, "The gradient matches the loss, as far as rounding lets one tell.")


def _compare(
    parameter: Tensor, objective: Objective, loss: float, eps: float, generator: torch.Generator
) -> tuple[float, float] | None:
    """The claimed and the measured slope along a direction where they differ, if there is one."""
    random = torch.randn((1, *parameter.shape), dtype=parameter.dtype, generator=generator)
    product = Product([parameter], "differentiated")
    product.load({parameter: (random.to(parameter.device),) * 2}, 1)
    product.start(0)
    gram = product.adopt_pairs(1)
    for row in (0, 1):
        if (norm := math.sqrt(abs(gram[row][row]))) > 0:
            claimed = gram[0][row] / norm
            direction = [0.0] * row + [1 / norm]
            measured = _other_slope(product, objective, direction, claimed, loss, eps)
            product.undo()
            if measured is not None:
                return claimed, measured
    return None


def _other_slope(
    product: Product,
    objective: Objective,
    direction: list[float],
    claimed: float,
    loss: float,
    eps: float,
) -> float | None:
    """The slope on which central differences settle, unless it is the claimed one."""

    def loss_at(t: float) -> float:
        product.aim([math.copysign(c, t) for c in direction])
        return objective.at_trial() if product.move(abs(t)) else math.nan

    product.aim(direction)
    size = product.extent()
    t, shortest = 0.1 * max(size, 1.0), max(min(size, 1.0) or 1.0, 1e-12) * eps**0.6
    tolerance = 5e-3 if eps > 1e-10 else 1e-5
    previous, settled = math.nan, None
    while t > shortest:
        ahead, behind = loss_at(t), loss_at(-t)
        slope = (ahead - behind) / (2 * t)
        if abs(slope - claimed) <= tolerance * abs(claimed):
            return None
        curvature = abs(ahead + behind - 2 * loss) / (t * t)
        noise = 2 * eps * (abs(loss) + size * (abs(claimed) + curvature * size)) / t
        if abs(slope - claimed) > 8 * (abs(slope - previous) + noise):
            settled = slope
        previous, t = slope, t / 3
    return settled
