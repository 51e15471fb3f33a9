"""The constraints that are active at a minimum, and the Lagrangian that they make."""

import torch
from torch import Tensor

from ..curvature.derivatives import Hessian, Loss
from ..warning import warn
from .functions import Constraints
from .jacobian import Jacobian
from .penalty import LENIENCY
from .scales import Scales
from .vectors import flatten, unflatten


def active_lagrangian(
    loss: Loss, constraints: Constraints, hessian: Hessian
) -> tuple[Loss, Tensor]:
    """The Lagrangian f + Σλc at this point's multipliers, and the active gradients as rows."""
    parameters, space = loss.parameters, hessian.space
    evaluate = Loss(constraints, parameters).evaluate
    scales = Scales(constraints, evaluate, parameters)
    scales.length = float(flatten(parameters).norm()) or 1.0
    scales.measure()
    values = evaluate()
    jacobian, values = Jacobian(values, parameters), values.detach()

    # A fit leaves a violation of the size of its tolerance. That is relative to the constraint's
    # terms, or to the size of the whole point where the terms go to zero with their sum.
    share = LENIENCY * scales.tolerance
    whole = scales.length * scales.gradients
    margins = share * torch.where(scales.is_vanishing, whole, scales.terms)
    if (broken := constraints.breaches(values) > 100 * margins).any():
        name = constraints.name(int(broken.nonzero()[0]))
        warn(f"The constraint {name} does not hold. Fit with the same constraints first.")
    is_active = constraints.flags("equalities", values) | (values >= -margins)
    rows = is_active.nonzero()[:, 0]
    normals = values.new_zeros(len(rows), space.size)
    for normal, row in zip(normals, rows.tolist(), strict=True):
        gradient = unflatten(jacobian.row(row) / scales.gradients[row], parameters)
        own, tangent = flatten(gradient).norm(), space.pull(gradient)[0]
        # A constraint that the manifold already enforces, or that holds everywhere, has no tangent
        # gradient beyond rounding. It gets a normal of zero.
        free = flatten(space.lift(tangent[None] / tangent.norm())) if tangent.any() else None
        rate = 0 if free is None else (flatten(gradient) @ free).abs() / free.norm()
        normal.copy_(tangent * (rate > scales.eps**0.5 * own.clamp_min(1)))

    multipliers = torch.zeros_like(values)
    system, slope = normals.cpu().double().T, hessian.slope()[0].cpu().double()
    solution = torch.linalg.pinv(system, rtol=scales.eps ** (2 / 3)) @ -slope
    multipliers[rows] = solution.to(values) / scales.gradients[rows]
    if (binds := (multipliers > 0) & constraints.flags("inequalities", values)).any():
        warn(
            f"On a bound: {constraints.name(int(binds.nonzero()[0]))}, and {int(binds.sum()) - 1} "
            "more. The result takes such an inequality as an equality, so the errors may be too "
            "small."
        )
    lagrangian = Loss(lambda: loss.evaluate() + multipliers[rows] @ evaluate()[rows], parameters)
    return lagrangian, normals
