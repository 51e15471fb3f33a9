"""The units of the parameters' entries, for a slow run that is too large for Newton's method.

The kinks of a penalty mislead a preconditioner that learns from the steps. So the units come from
products with the Hessian of the loss alone.
"""

from collections.abc import Callable
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from ..closure.aside import undisturbed
from ..curvature.calls import REFUSALS
from ..curvature.derivatives import Hessian, Loss
from ..curvature.krylov import equilibrate
from ..curvature.tangent_space import TangentSpace
from ..manifolds.slots import is_plain
from .vectors import flatten

PROBES = 16  # They give the size of a row to about a fifth.
RAW = 100  # Units count as raw if the largest is this many times the smallest.
DIAGONAL = 0.7  # The share of a row's norm from which its diagonal entry outweighs all the others.


def measure_units(loss_fn: Callable[[], Any], parameters: list[Tensor]) -> Tensor | None:
    """For each real entry, a change that raises the loss by about 1. It takes one call.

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
