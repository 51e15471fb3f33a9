"""Solves Aw = b for each problem's Hessian A, with memory for only a fixed number of vectors.

It uses the method of conjugate residuals. Unlike conjugate gradients, that method reaches a
least-squares solution when A is singular and b is not in its range.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from .charts import or_one
from .derivatives import Hessian


@dataclass(frozen=True)
class KrylovPolicy:
    # The products with the Hessian in each sweep of the Ruiz scaling, which estimate the row sizes.
    probes: int = 3
    # The limit on the sweeps. Each takes the square root of the ratio between the largest row and
    # the smallest.
    sweeps: int = 8
    # Rows within this factor of each other count as balanced, since their sizes are rough
    # estimates.
    spread: float = 100.0
    # A curvature counts as zero if it is below this many rounding errors of the largest curvature.
    rounding: float = 16.0
    # The cap on the curvature that counts as zero, as a share of the largest curvature. It holds
    # however inexact the products or the minimum are.
    most_flat: float = 1e-4
    # A residual above this share of ‖b‖ is too large to be blamed on an inexact minimum.
    unexplained: float = 1e-2
    # The iterations allowed for each unknown.
    iterations_a_column: int = 20
    # The iterations allowed on top of `iterations_a_column`, and the cap on the total.
    iterations: tuple[int, int] = (100, 10_000)


POLICY = KrylovPolicy()


class Solution(NamedTuple):
    """The coordinates w of the solution, and for each kind of failure a flag for each problem."""

    w: Tensor
    undefined: Tensor
    saddle: Tensor
    singular: Tensor
    unfinished: Tensor


class Balance(NamedTuple):
    """A diagonal D that gives the rows of DAD similar sizes, and the rounding error of DAD·v."""

    scale: Tensor
    noise: Tensor


def solve(hessian: Hessian, balance: Balance, b: Tensor) -> Solution:
    scale, noise = balance
    size = (scale * b).abs().amax(1, keepdim=True)
    b = torch.where(size == 0, 0.0, scale * b / size)

    def product(w: Tensor) -> Tensor:
        return scale * hessian(scale * w)

    # The curvature along a symmetry of the loss is zero only at the exact minimum. At a point
    # nearby, it is about as large as this offset.
    offset = _norm(scale * hessian.slope()) / _norm(hessian.space.lengths() / scale)
    rounding = (POLICY.rounding * (hessian.eps + noise)).clamp_max(POLICY.most_flat)
    error = rounding + POLICY.rounding * offset.nan_to_num(0.0)
    limits = rounding, error.clamp_max(POLICY.most_flat)
    w, curvature, stuck = _conjugate_residuals(product, b, hessian.eps**0.8, *limits)

    residual = _norm(b - product(w))
    undefined = size.isfinite() & (size > 0) & ~(residual + curvature).isfinite()
    explained = (2 * error).clamp_max(POLICY.unexplained)
    failed = residual > _norm(b) * torch.where(stuck, explained, hessian.eps**0.3)
    saddle = curvature < -POLICY.rounding * POLICY.most_flat
    flags = undefined, saddle, failed & stuck & ~saddle, failed & ~stuck
    w = torch.where(undefined | ~size.isfinite(), torch.nan, w * scale * size)
    return Solution(w, *(flag.flatten().cpu() for flag in flags))


def equilibrate(hessian: Hessian) -> Balance:
    """Scale the rows of the Hessian as Ruiz does, and measure the rounding error of its products.

    Without rounding, the product with a sum of probes would equal the sum of their products.
    """
    space, probes = hessian.space, hessian.space.probes()
    scale = torch.ones(space.count, space.size, dtype=space.dtype, device=space.device)
    for _ in range(POLICY.sweeps):
        rows, total, images = (torch.zeros_like(scale) for _ in range(3))
        for probe in islice(probes, POLICY.probes):
            image = scale * hessian(scale * probe)
            rows, total, images = rows.hypot(image), total + probe, images + image
        top = or_one(rows.amax(1, keepdim=True))  # Dividing by it keeps the squares within range.
        rows = top * (space.point_means((rows / top).square()) / POLICY.probes).sqrt()
        largest = or_one(rows.amax(1, keepdim=True))
        uneven = ((rows > 0) & (POLICY.spread * rows < largest)).any(1, keepdim=True)
        change = torch.where(uneven & (rows > 0), rows, largest).rsqrt()
        scale = scale * change
        if not uneven.any():
            break
    error = scale * hessian(scale / change * total) - change * images
    return Balance(scale, _norm(change * error) / or_one(_norm(total)))


def _conjugate_residuals(
    product: Callable[[Tensor], Tensor], b: Tensor, tolerance: float, rounding: Tensor, flat: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The solution, the curvature along the last residual, and whether that stopped the solve.

    The solve stops at a curvature below `flat`, which may belong to a symmetry or be a real but
    weak one. Once the residual is a small part of b, the lower limit `rounding` applies instead.
    Solving for so small a part does no harm along a symmetry, and is needed for a real curvature.
    """
    w, residual, goal = torch.zeros_like(b), b, tolerance * _norm(b)
    direction, image = torch.zeros_like(b), torch.zeros_like(b)
    energy, curvature, going = torch.ones_like(goal), torch.ones_like(goal), goal > 0
    stuck = torch.zeros_like(going)
    least, most = POLICY.iterations
    for _ in range(min(least + POLICY.iterations_a_column * b.shape[1], most)):
        if not going.any():
            break
        bent = product(residual)
        last_energy, energy = energy, _dot(residual, bent)
        curvature = torch.where(going, energy / _dot(residual, residual), curvature)
        is_small = _norm(residual) <= POLICY.unexplained * _norm(b)
        stuck = stuck | going & ~(curvature > torch.where(is_small, rounding, flat))
        going = going & ~stuck
        beta = energy / last_energy
        direction, image = residual + beta * direction, bent + beta * image
        alpha = energy / _dot(image, image)
        w = torch.where(going, w + alpha * direction, w)
        residual = torch.where(going, residual - alpha * image, residual)
        going = going & (_norm(residual) > goal)
    return w, curvature, stuck


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)


def _norm(a: Tensor) -> Tensor:
    return a.norm(dim=1, keepdim=True)
