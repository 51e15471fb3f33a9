"""Compares a measured Hessian with a difference of gradients, since `detach` is silent."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..arrays.noise import SEED
from .axes import diagonal_of
from .calls import REFUSALS, Sample
from .model import FAINT, Model, apply

# The steps to try, as shares of the size of the point and of the root of the loss. The first is
# nearly always enough.
LADDER = (1e-7, 0.0), (0.0, 1e-5), (1e-11, 0.0), (1e-4, 0.0)
AGREEMENT = 1e-3


def confirm(
    model: Model,
    is_faint: np.ndarray,
    here: Sample,
    gradient_after: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Returns the faint directions whose slope is rounding error, and so ignores the Hessian.

    In a batch it is enough that half of the problems agree, since they share the closure.

    Raises:
        RuntimeError: If no step of the ladder agrees with the Hessian.
    """
    sizes, root = model.sizes(), np.sqrt(model.level)[:, None]
    curvatures = abs(diagonal_of(model.matrix)) * ~is_faint
    weights = np.where(curvatures > 0, curvatures**-0.5, np.where(sizes > 0, sizes, 1.0) / root)
    extent = np.linalg.norm(sizes * np.sqrt(curvatures), axis=-1, keepdims=True)
    draw = _draw(sizes.shape[-1])
    draw = np.where(model.below == 0, abs(draw), np.where(model.above == 0, -abs(draw), draw))
    terms = np.linalg.norm(weights * apply(abs(model.directions), abs(here.gradient)), axis=-1)
    agrees = ~model.is_valid
    for of_point, of_loss in LADDER:
        lengths = weights * (of_point * np.where(extent > 0, extent, root) + of_loss * root)
        lengths = np.minimum(lengths, np.where(sizes > 0, 1e-3 * sizes, np.inf))
        step = np.clip(draw * lengths, model.below / 2, model.above / 2)
        try:
            change = gradient_after(apply(model.directions.mT, step)) - here.gradient
        except REFUSALS:
            continue
        change, claimed = (
            apply(model.directions, row) for row in (change, apply(here.products.mT, step))
        )
        gap, size = (np.linalg.norm(weights * row, axis=-1) for row in (change - claimed, claimed))
        size += np.linalg.norm(step / weights, axis=-1)  # The curvature may truly be zero.
        agrees |= gap <= AGREEMENT * size + 1e-14 * terms
        if 2 * (agrees & model.is_valid).sum() >= model.is_valid.sum():
            is_testable = abs(claimed) >= FAINT * abs(model.slope)
            return is_faint & is_testable & (2 * abs(change - claimed) >= abs(claimed))
    raise RuntimeError("Autograd's does not match the differences of its gradient.")


@cache
def _draw(size: int) -> np.ndarray:
    return np.random.default_rng(SEED).standard_normal(size)
