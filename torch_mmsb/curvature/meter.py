"""Measures the dense Hessian of a closure, if that is possible, and says what it costs."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..closure.objective import Objective
from ..distributed.shards import is_dtensor
from ..manifolds.registry import follow, kernels_of, manifold_of
from .basis import Basis
from .calls import REFUSALS, Calls, Sample
from .confirmation import confirm
from .model import Model, apply

MOST_ENTRIES = 2048  # Of one problem. The eigenvalues of a larger matrix take seconds.
MOST_NUMBERS = 2**24  # In the matrices of a whole batch: 128 MiB.
# A step that `max_eval` limits to fewer calls might never get past a measurement and its trials.
LEAST_BUDGET = 12


@dataclass(frozen=True)
class Costs:
    """Microseconds on one core of an AMD EPYC. `benchmarks.hessian` sets them beside true times."""

    call: float = 60.0  # Our own work for a call. Each problem of a batch adds a fortieth.
    learning: float = 150.0  # What a learned preconditioner adds to that.
    node: float = 8.0  # For each operation in the graph.
    entry: float = 0.008  # For each entry of their results.
    measurement: float = 1200.0
    product: float = 0.006  # For each entry of the results and each direction.
    square: float = 0.15  # For each entry of the matrix.
    cube: float = 2e-4


COSTS = Costs()


class Cost(NamedTuple):
    """Of one measurement."""

    calls: float
    seconds: float


class Meter:
    """Serves one step of a run. `count` is the number of problems that the parameters hold."""

    def __init__(self, objective: Objective, parameters: list[Tensor], count: int = 1) -> None:
        self._objective, self._parameters, self._count = objective, parameters, count
        self.entries = sum(p.numel() * (1 + p.is_complex()) for p in parameters) // count
        self._is_confirmed = False

    @property
    def is_too_large(self) -> bool:
        return self.entries > MOST_ENTRIES or self._count * self.entries**2 > MOST_NUMBERS

    @cached_property
    def obstacle(self) -> str | None:
        """Why nothing can be measured, as a sentence. A failed measurement sets it too."""
        if self.is_too_large:
            return (
                f"A problem may have {MOST_ENTRIES} entries, and the matrices of a batch "
                f"{MOST_NUMBERS} in all, but there are {self._count} of {self.entries} entries."
            )
        return self.closure_obstacle

    @cached_property
    def closure_obstacle(self) -> str | None:
        """The obstacles that have nothing to do with the size of a dense matrix."""
        parameters = self._parameters
        if self._objective.is_distributed or any(map(is_dtensor, parameters)):
            return "The run is spread over several processes."
        if not all(p.is_cpu or p.is_cuda for p in parameters):
            return "Only the CPU and CUDA are known to have float64."
        if self.eps > torch.finfo(torch.float32).eps:
            return "The loss is computed in half precision."
        manifolds = filter(None, map(manifold_of, parameters))
        if not set(parameters).isdisjoint(own for m in manifolds for own in m.parameters()):
            return "The curvature of a manifold is among the parameters."
        return None

    @cached_property
    def eps(self) -> float:
        """The machine epsilon of the run's own calls."""
        own = (torch.finfo(p.dtype).eps for p in self._parameters)
        return max(self._objective.eps, self._objective.coarsest_eps, *own)

    @property
    def widens(self) -> bool:
        """Whether it runs the closure in a finer precision than the run does."""
        return self.eps > torch.finfo(torch.float64).eps

    @cached_property
    def _calls(self) -> Calls:
        return Calls(self._objective, self._parameters, self._count, self.widens)

    def call_cost(self, is_learning: bool = True) -> float:
        """The microseconds of an ordinary call, with our own work."""
        own = (COSTS.call + COSTS.learning * is_learning) * (1 + self._count / 40)
        graph = self._objective.graph
        return own + COSTS.node * graph.nodes + COSTS.entry * graph.entries

    def cost(self, is_learning: bool = True) -> Cost:
        """It follows from sizes, and not from a clock.

        A closure that hides its graph is taken to need a call for each product.
        """
        n, call = self.entries, self.call_cost(is_learning)
        _, nodes, entries, _ = self._objective.graph
        products = 4 * COSTS.node * nodes + COSTS.product * n * entries if nodes else n * call
        algebra = self._count * n * n * (COSTS.square + COSTS.cube * n)
        total = COSTS.measurement + call + products + algebra
        return Cost(total / call, 1e-6 * total if nodes else math.inf)

    def loss(self) -> np.ndarray:
        """Each problem's loss at the parameters' present values, or NaN where it is undefined."""
        try:
            return self._calls.sample(self._calls.points()).loss
        except REFUSALS:
            return np.full(self._count, np.nan)

    def gradient(self) -> np.ndarray:
        """Each problem's Euclidean gradient in float64, at the parameters' present values."""
        return self._calls.sample(self._calls.points()).gradient

    def stacks(self, rows: np.ndarray) -> dict[Tensor, Tensor]:
        """Turn k rows of entries for each problem into a stack of k vectors for each parameter."""
        return dict(zip(self._parameters, self._calls.stacks(rows), strict=True))

    def measure(self, problems: np.ndarray, gained: Any, is_factored: bool) -> Model | None:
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

    def _model(self, problems: np.ndarray, gained: Any, is_factored: bool) -> Model:
        calls, points = self._calls, self._calls.points()
        basis = Basis(self._parameters, points, self._count, is_factored)
        own: Any = slice(None) if len(problems) == self._count else problems
        sample = calls.sample(points, basis.directions)
        if calls.is_random:  # The run's next call would draw others.
            raise RuntimeError("It draws random numbers.")
        gradient = np.nan_to_num(sample.gradient[:, None], posinf=0, neginf=0)
        bend = basis.bend([stack[0] for stack in calls.stacks(gradient)])[own]
        directions = basis.directions[own]

        def remeasure(rows: np.ndarray) -> np.ndarray:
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
        is_faint = model.is_faint()
        if is_valid.any() and (not self._is_confirmed or is_faint.any()):
            here = Sample(*(array[own] for array in sample))
            model.drop(confirm(model, is_faint, here, partial(self._gradient_at, points, own)))
            self._is_confirmed = True
        return model

    def _gradient_at(self, points: list[Tensor], own: Any, step: np.ndarray) -> np.ndarray:
        """The gradients of the problems `own`, after this change of their entries."""
        whole = np.zeros((self._count, 1, step.shape[-1]))
        whole[own, 0] = step
        moved = [x + u[0] for x, u in zip(points, self._calls.stacks(whole), strict=True)]
        return self._calls.sample(moved).gradient[own]


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.mT) / 2
