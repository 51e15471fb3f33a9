"""The size of each constraint's gradient, without the whole Jacobian J."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..arrays.noise import SEED
from ..manifolds.registry import follow, kernels_of, manifold_of
from .vectors import flatten

# The numbers of products with random sign vectors that estimate the rows' norms and the sizes of
# their terms. They give a norm to about a fifth. The terms only set a tolerance, so they get
# fewer. With no more rows than probes, a backward pass for each row is cheaper.
NORM_PROBES, TERM_PROBES = 12, 4


class RowSizes(NamedTuple):
    """For each constraint, the norms of ∂c/∂xⱼ and of its terms xⱼ·∂c/∂xⱼ."""

    norms: Tensor
    terms: Tensor


class Jacobian:
    """The Jacobian of values that have a graph, with respect to the flattened real parameters."""

    def __init__(self, values: Tensor, parameters: list[Tensor]) -> None:
        self._values, self._parameters = values, parameters
        self._generator = torch.Generator("cpu").manual_seed(SEED)

    def rows(self, units: Tensor | float = 1.0) -> RowSizes:
        """The norms are measured with the entries in these units."""
        sizes = flatten([entry_sizes(parameter) for parameter in self._parameters])
        if product := self._product:
            norms = [product(self._signs(sizes) * units) for _ in range(NORM_PROBES)]
            terms = [product(self._signs(sizes) * sizes) for _ in range(TERM_PROBES)]
            return RowSizes(*(_norm(torch.stack(v, 1)) / len(v) ** 0.5 for v in (norms, terms)))
        found = self._values.new_empty(2, len(self._values))
        for index in range(len(self._values)):
            row = self.row(index)
            found[:, index] = _norm(torch.stack([row * units, row * sizes]))
        return RowSizes(*found)

    def row(self, index: int) -> Tensor:
        weights = torch.zeros_like(self._values)
        weights[index] = 1
        return self.transposed(weights)

    def across(self, scales: Tensor) -> Tensor:
        """A random direction among those in which the constraints change."""
        return self.transposed(self._signs(scales) / scales)

    def transposed(self, weights: Tensor) -> Tensor:
        """Jᵀ times the weights."""
        with torch.set_grad_enabled(weights.requires_grad):
            return flatten(_backward(self._values, self._parameters, weights))

    @cached_property
    def _product(self) -> Callable[[Tensor], Tensor] | None:
        """u ↦ Ju, as the derivative of Jᵀv in v. `None` for few rows, or if autograd fails."""
        if len(self._values) <= NORM_PROBES + TERM_PROBES:
            return None
        weights = torch.ones_like(self._values, requires_grad=True)

        def product(u: Tensor) -> Tensor:
            return _backward(combined, [weights], u)[0]

        with suppress(RuntimeError):
            combined = self.transposed(weights)
            u, v = self._signs(combined), self._signs(weights)
            left, right = v * product(u), self.transposed(v) * u
            allowed = math.sqrt(torch.finfo(left.dtype).eps) * float(_norm(left) + _norm(right))
            if abs(float(left.sum()) - float(right.sum())) <= allowed:
                return product
        return None

    def _signs(self, like: Tensor) -> Tensor:
        """Random signs, with sizes around 1. Equal sizes would cancel in a row such as xᵢ − xⱼ."""
        draw = 2 * torch.rand(like.shape, generator=self._generator, device="cpu") - 1
        return (0.96 * (draw + draw.sign() / 2)).to(like)  # The root mean square is 1.


def _backward(output: Tensor, inputs: list[Tensor], weights: Tensor) -> list[Tensor]:
    found = torch.autograd.grad(
        output,
        inputs,
        weights,
        retain_graph=True,
        create_graph=weights.requires_grad,
        materialize_grads=True,
    )
    return [gradient.to_dense() for gradient in found]


def entry_sizes(parameter: Tensor) -> Tensor:
    """The size of each entry. Where a step's rounding mixes a point's entries, it is their RMS."""
    sizes = parameter.detach().abs().contiguous()
    for kernel, path in kernels_of(manifold_of(parameter)):
        if kernel.ndim and (kernel.ambient_metric or kernel.tall):
            part = follow(path, sizes)
            part.copy_(part.square().mean(tuple(range(-kernel.ndim, 0)), keepdim=True).sqrt())
    return torch.complex(sizes, sizes) if parameter.is_complex() else sizes


def _norm(rows: Tensor) -> Tensor:
    """The norm along the last axis, computed so that the squares cannot overflow."""
    largest = rows.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
    return (rows / largest).norm(dim=-1) * largest.squeeze(-1)
