"""The curvature of the loss, which the penalties must outweigh, and the units that it gives."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from ..arrays.rows import finite_part
from ..closure.aside import undisturbed
from ..closure.objective import BudgetSpent, Objective
from ..curvature.calls import REFUSALS
from ..curvature.derivatives import Hessian, Loss
from ..curvature.krylov import equilibrate
from ..curvature.tangent_space import TangentSpace
from ..manifolds.slots import is_plain
from .vectors import assign, flatten, gradient_of, nearest_points

NUDGE = 4.0  # The step that measures a curvature, in units of √ε times the point's size.
PROBES = 16  # They give the size of a row to about a fifth.
RAW = 100  # Units count as raw if the largest is this many times the smallest.
DIAGONAL = 0.7  # The share of a row's norm from which its diagonal entry outweighs all the others.


def curvature_along(objective: Objective, direction: Tensor, length: float) -> float:
    """The curvature along a direction, by a difference of gradients at a point of size `length`.

    It is at least the gradient's norm divided by `length`, which also serves where the manifold,
    the loss or the budget allows no such step.
    """
    parameters, point = objective.parameters, flatten(objective.parameters)
    objective.evaluate()
    gradient, go_back = gradient_of(parameters), partial(assign, parameters, point)
    direction = direction if direction.any() else -gradient
    step = NUDGE * torch.finfo(point.dtype).eps ** 0.5 * length
    least = float(finite_part(gradient.norm())) / length
    try:
        with suppress(ValueError):  # The manifold may have no nearest point to the target.
            target = point + finite_part(step * direction / direction.norm())
            assign(parameters, flatten(nearest_points(target, parameters)))
        with suppress(BudgetSpent):
            moved = (flatten(parameters) - point).norm()
            if moved and math.isfinite(objective.at_trial(go_back)):
                change = finite_part(gradient_of(parameters) - gradient).norm()
                return max(least, float(finite_part(change / moved)))
        return least
    finally:
        go_back()


def measure_units(loss_fn: Callable[[], Any], parameters: list[Tensor]) -> Tensor | None:
    """For each real entry, a change that raises the loss by about 1. It takes one call.

    It serves a slow run that is too large for Newton's method, where the kinks of a penalty mislead
    a preconditioner that learns from the steps.

    The result is `None` unless the parameters are plain and real, and either their units differ
    widely or the Hessian is nearly diagonal.
    """
    if not all(is_plain(p) and not p.is_complex() for p in parameters):
        return None
    loss, space = Loss(loss_fn, parameters), TangentSpace(parameters)
    try:
        with undisturbed(parameters):
            hessian = Hessian(loss, loss.evaluate(), space)
            scale = equilibrate(hessian).scale
            signs = torch.cat(list(islice(space.probes(), PROBES))).sign()
            images = torch.cat([scale * hessian(scale * w[None]) for w in signs])
    except REFUSALS:
        return None
    rows = images.square().mean(0, keepdim=True).sqrt()
    units = flatten(space.lift(scale * rows.rsqrt()))
    known = units[units.isfinite()]
    is_diagonal = ((signs * images).mean(0) / rows).abs().nanmean() > DIAGONAL
    if not (len(known) and (is_diagonal or known.max() > RAW * known.min())):
        return None
    return units.nan_to_num(posinf=float(known.median()))
