"""Measures the dense Hessian of a closure, if that is possible, and says what it costs."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays.noise import SEED
from ..arrays.ops import Array
from ..closure.objective import Objective
from ..closure.shards import is_dtensor
from ..manifolds.registry import follow, kernels_of, manifold_of
from .axes import diagonal_of
from .basis import Basis
from .calls import REFUSALS, Calls, Sample
from .model import Model, apply

MOST_ENTRIES = 2048  # Of one problem. The eigenvalues of a larger matrix take seconds.
MOST_NUMBERS = 2**24  # In the matrices of a whole batch: 128 MiB.


@dataclass(frozen=True)
class Costs:
    """Microseconds on one core of an AMD EPYC. `benchmarks.hessian` sets them beside true times."""

    call: float = 150.0  # Our own work for a call, and for each problem of a batch a hundredth.
    node: float = 8.0  # For each operation in the graph.
    entry: float = 0.008  # For each entry of their results.
    measurement: float = 1200.0
    product: float = 0.006  # For each entry of the results and each direction.
    square: float = 0.15  # For each entry of the matrix.
    cube: float = 2e-4


COSTS = Costs()
# The steps to try for the difference that confirms a Hessian, as shares of the size of the point
# and of the root of the loss. The first is nearly always enough.
LADDER = (1e-7, 0.0), (0.0, 1e-5), (1e-11, 0.0), (1e-4, 0.0)
AGREEMENT = 1e-3


class Meter:
    """Serves one step of a run. `count` is the number of problems that the parameters hold."""

    def __init__(self, objective: Objective, parameters: list[Tensor], count: int = 1) -> None:
        self._objective, self._parameters, self._count = objective, parameters, count
        self.entries = sum(p.numel() * (1 + p.is_complex()) for p in parameters) // count
        self._is_confirmed = False

    @cached_property
    def obstacle(self) -> str | None:
        """Why nothing can be measured, as a sentence. A failed measurement sets it too."""
        parameters = self._parameters
        if self.entries > MOST_ENTRIES or self._count * self.entries**2 > MOST_NUMBERS:
            return (
                f"A problem may have {MOST_ENTRIES} entries, and the matrices of a batch "
                f"{MOST_NUMBERS} in all, but there are {self._count} of {self.entries} entries."
            )
        if self._objective.is_distributed or any(map(is_dtensor, parameters)):
            return "The run is spread over several processes."
        if not all(p.is_cpu or p.is_cuda for p in parameters):
            return "Only the CPU and CUDA are known to have float64."
        if self._eps > torch.finfo(torch.float32).eps:
            return "The loss is computed in half precision."
        manifolds = filter(None, map(manifold_of, parameters))
        if not set(parameters).isdisjoint(own for m in manifolds for own in m.parameters()):
            return "The curvature of a manifold is among the parameters."
        return None

    @cached_property
    def _eps(self) -> float:
        own = (torch.finfo(p.dtype).eps for p in self._parameters)
        return max(self._objective.eps, self._objective.coarsest_eps, *own)

    @property
    def widens(self) -> bool:
        """Whether it runs the closure in a finer precision than the run does."""
        return self._eps > torch.finfo(torch.float64).eps

    @cached_property
    def _calls(self) -> Calls:
        return Calls(self._objective, self._parameters, self._count, self.widens)

    @cached_property
    def cost(self) -> tuple[float, float]:
        """A measurement's cost in calls, and in seconds. Both follow from sizes, not from a clock.

        A closure that hides its graph is taken to need a call for each product.
        """
        n, (_, nodes, entries) = self.entries, self._objective.graph
        is_known = nodes > 0
        call = COSTS.call * (1 + self._count / 100) + COSTS.node * nodes + COSTS.entry * entries
        products = 4 * COSTS.node * nodes + COSTS.product * n * entries if is_known else n * call
        algebra = self._count * n * n * (COSTS.square + COSTS.cube * n)
        total = COSTS.measurement + call + products + algebra
        return total / call, 1e-6 * total if is_known else math.inf

    def loss(self) -> Array:
        """Each problem's loss at the parameters' present values, or NaN where it is undefined."""
        try:
            return self._calls.sample(self._calls.points()).loss
        except REFUSALS:
            return np.full(self._count, np.nan)

    def stacks(self, rows: Array) -> dict[Tensor, Tensor]:
        """Turn k rows of entries for each problem into a stack of k vectors for each parameter."""
        return dict(zip(self._parameters, self._calls.stacks(rows), strict=True))

    def measure(self, problems: Array, gained: Any, is_factored: bool) -> Model | None:
        """The model of the listed problems at the parameters' present values, or `None`.

        `gained` is the decrease of their losses so far. `make_chart` describes `is_factored`.
        """
        if self.obstacle or self._is_at_limit_of_dtype():
            return None
        try:
            model = self._model(problems, gained, is_factored)
        except REFUSALS as error:
            self.obstacle = f"The closure gives no second derivative in float64. {error!s:.300}"
            return None
        return model if model.is_valid.any() else None

    def _is_at_limit_of_dtype(self) -> bool:
        """Whether a point lies where only its dtype holds it, as at the rim of a ball."""
        return any(
            kernel.precision_loss(follow(path, parameter.detach()))
            for parameter in self._parameters
            for kernel, path in kernels_of(manifold_of(parameter))
        )

    def _model(self, problems: Array, gained: Any, is_factored: bool) -> Model:
        calls, points = self._calls, self._calls.points()
        basis = Basis(self._parameters, points, self._count, is_factored)
        own: Any = slice(None) if len(problems) == self._count else problems
        sample = calls.sample(points, basis.directions)
        if calls.is_random:  # The run's next call would draw others.
            raise RuntimeError("It draws random numbers.")
        gradient = np.nan_to_num(sample.gradient[:, None], posinf=0, neginf=0)
        bend = basis.bend([stack[0] for stack in calls.stacks(gradient)])[own]
        directions = basis.directions[own]

        def remeasure(rows: Array) -> Array:
            turned = np.zeros_like(basis.directions)
            turned[own] = rows @ directions
            products = calls.sample(points, turned).products[own]
            return _symmetric(products @ turned[own].mT + rows @ bend @ rows.mT)

        loss, slope = sample.loss[own], apply(directions, sample.gradient[own])
        matrix = _symmetric(sample.products[own] @ directions.mT + bend)
        is_valid = np.isfinite(loss + slope.sum(-1) + matrix.sum((-2, -1)))
        for array in () if is_valid.all() else (loss, slope, matrix, directions):
            array[~is_valid] = 0.0
        level = np.fmax(abs(loss), gained)
        model = Model(
            *(is_valid, loss, slope, matrix, calls.joined(points)[own], directions),
            *(basis.is_entry, basis.below[own], basis.above[own]),
            *(np.where(level > 0, level, 1.0), remeasure),
        )
        if is_valid.any() and not self._is_confirmed:
            self._confirm(model, points, own, Sample(*(array[own] for array in sample)))
        return model

    def _confirm(self, model: Model, points: list[Tensor], own: Any, here: Sample) -> None:
        """Compare one product with a difference of gradients, since `detach` is silent.

        In a batch it is enough that half of the problems agree, since they share the closure.
        """
        sizes, curvatures = model.sizes(), abs(diagonal_of(model.matrix))
        scale = np.where(curvatures > 0, curvatures**-0.5, 0.0)
        extent = np.linalg.norm(sizes * np.sqrt(curvatures), axis=-1, keepdims=True)
        draw = np.random.default_rng(SEED).standard_normal(sizes.shape[-1])
        draw = np.where(model.below == 0, abs(draw), np.where(model.above == 0, -abs(draw), draw))
        weights = np.where(
            scale > 0, scale, np.where(sizes > 0, sizes, 1.0) / np.sqrt(model.level)[:, None]
        )
        terms = np.linalg.norm(weights * apply(abs(model.directions), abs(here.gradient)), axis=-1)
        agrees, whole = ~model.is_valid, np.zeros((self._count, 1, model.point.shape[-1]))
        for of_point, of_loss in LADDER:
            root = np.sqrt(model.level)[:, None]
            lengths = weights * (of_point * np.where(extent > 0, extent, root) + of_loss * root)
            lengths = np.minimum(lengths, np.where(sizes > 0, 1e-3 * sizes, np.inf))
            step = np.clip(draw * lengths, model.below / 2, model.above / 2)
            whole[own, 0] = apply(model.directions.mT, step)
            moved = [x + u[0] for x, u in zip(points, self._calls.stacks(whole), strict=True)]
            try:
                change = self._calls.sample(moved).gradient[own] - here.gradient
            except REFUSALS:
                continue
            claimed = apply(here.products.mT, step)
            gap, size = (
                np.linalg.norm(weights * apply(model.directions, row), axis=-1)
                for row in (change - claimed, claimed)
            )
            size += np.linalg.norm(step / weights, axis=-1)  # The curvature may truly be zero.
            agrees |= gap <= AGREEMENT * size + 1e-14 * terms
            if 2 * (agrees & model.is_valid).sum() >= model.is_valid.sum():
                self._is_confirmed = True
                return
        raise RuntimeError("Autograd's does not match the differences of its gradient.")


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2
