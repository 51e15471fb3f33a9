"""Whether autograd's second derivative of a loss exists, and is right.

Autograd passes silently over `detach` and over a custom backward that it cannot see into. So one
product with the Hessian is compared with differences of the gradient.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..closure.backward import graph_nodes
from .derivatives import Hessian, Loss

# Multiples of the step that suits a well-scaled loss. The first is nearly always enough.
LADDER = (1.0, 1 / 8, 8.0, 64.0, 1 / 64)
ADVICE = (
    "Write it in operations that autograd can differentiate twice. Look for torch.cdist, a custom "
    "autograd.Function, detach() or no_grad on what depends on the parameters, and a kink or a "
    "norm of zero at this very point."
)


class Defect(NamedTuple):
    """What is wrong, in sentences, and with which problems."""

    reason: str
    problems: Tensor


def find_defect(loss: Loss, hessian: Hessian) -> Defect | None:
    everywhere = torch.ones(hessian.space.count, dtype=torch.bool)
    with torch.enable_grad():
        root = torch.stack([g.sum().real.to(hessian.space.device) for g in hessian.gradients])
    if any(node.name() == "torch::autograd::Error" for node in graph_nodes(root)):
        cause = "it uses a function that is marked once_differentiable"
        return Defect(f"The loss has no second derivative: {cause}. {ADVICE}", everywhere)
    try:
        wrong = _contradicted(loss, hessian).cpu()
    except NotImplementedError as error:
        return Defect(f"The loss has no second derivative: {error!s:.200} {ADVICE}", everywhere)
    if not wrong.any():
        return None
    for part in hessian.space.parts:
        if found := part.chart.kernel.precision_loss(part.chart.x):
            return Defect(f"The solution {found.reason}. Add a penalty.", wrong)
    cause = "autograd's does not match the differences of its gradient"
    return Defect(f"The loss has no second derivative: {cause}. {ADVICE}", wrong)


def _contradicted(loss: Loss, hessian: Hessian) -> Tensor:
    """The problems where no difference agrees with autograd, and two agree with each other."""
    space, tolerance = hessian.space, hessian.eps**0.25
    lengths, slope = space.lengths(), hessian.slope()
    agreed = torch.zeros(space.count, dtype=torch.bool, device=space.device)
    settled = agreed.clone()
    # Steps in proportion to the points suit raw units. A point at the origin has no size.
    for units in (torch.where(lengths > 0, lengths, 1.0), torch.ones_like(lengths)):
        w = next(space.probes()) * units
        claimed = hessian.ambient(w) * units
        earlier: list[Tensor] = []
        for multiple in LADDER:
            step = multiple * hessian.eps**0.5
            with loss.at(space.shifted(step * w)):
                if (value := loss.evaluate_nearby()) is None:
                    continue
                measured = (space.pull(loss.gradients(value)) - slope) / step * units
            allowed = tolerance * measured.norm(dim=1)
            agreed |= (measured - claimed).norm(dim=1) <= allowed
            if agreed.all():
                return ~agreed
            for other in earlier:
                settled |= 4 * (measured - other).norm(dim=1) < allowed
            earlier.append(measured)
    return settled & ~agreed
