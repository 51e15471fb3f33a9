"""Calls the user's closure aside from the run, for its gradient and for products with its Hessian.

Here a point or a vector is a real row for each problem, with the entries of all parameters.
"""

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arrays.ops import TorchOps
from ..arrays.rows import join, split
from ..closure.aside import Interception, undisturbed
from ..closure.backward import Graph, graph_nodes, leaves_among
from ..closure.objective import Objective
from ..closure.switches import PLAIN_KERNELS
from ..closure.widening import WIDE, Widening
from ..manifolds.registry import follow, kernels_of, manifold_of
from .products import stacked_products

# What a closure may raise because of how or where we call it, and not to stop the run.
REFUSALS = RuntimeError, TypeError, ValueError, AssertionError, ArithmeticError


class Sample(NamedTuple):
    """The first axis of each array counts the problems."""

    loss: np.ndarray
    gradient: np.ndarray
    products: np.ndarray  # One row for each direction that was asked for.


class Calls:
    """With `widens`, the closure runs in float64.

    Each call counts as an evaluation. Errors of the closure and of autograd propagate.
    """

    def __init__(
        self, objective: Objective, parameters: list[Tensor], count: int, widens: bool
    ) -> None:
        self._objective, self._parameters = objective, parameters
        self._count, self._widens = count, widens
        self.is_random = False  # Whether any call has drawn random numbers.

    def _dtype(self, parameter: Tensor) -> torch.dtype:
        return WIDE.get(parameter.dtype, parameter.dtype) if self._widens else parameter.dtype

    def points(self) -> list[Tensor]:
        """The parameters' present values, on their manifolds to the precision of the calls."""
        form = torch.contiguous_format
        points = [p.detach().to(self._dtype(p)).clone(memory_format=form) for p in self._parameters]
        for parameter, point in zip(self._parameters, points, strict=True):
            for kernel, path in kernels_of(manifold_of(parameter)) if self._widens else ():
                x = follow(path, point)
                if kernel.has_edges and kernel.ndim:  # A projection would lift zeros off the edge.
                    x /= x.sum(-1, keepdim=True)
                elif kernel.ndim:
                    x.copy_(kernel.project(x))
        return points

    def joined(self, tensors: list[Tensor]) -> np.ndarray:
        return TorchOps.numbers(join(tensors, self._count, tensors[0].device))

    def stacks(self, rows: np.ndarray) -> list[Tensor]:
        """Turn k rows for each problem into a stack of k vectors for each parameter."""
        dtypes = list(map(self._dtype, self._parameters))
        return split(torch.from_numpy(rows).transpose(0, 1), self._parameters, self._count, dtypes)

    def sample(self, points: list[Tensor], directions: np.ndarray | None = None) -> Sample:
        """The loss and its derivatives at the points. Each direction gets a product."""
        self._stacks = (
            self.stacks(directions) if directions is not None and directions.size else None
        )
        self._products = np.zeros_like(0.0 if directions is None else directions)
        self._has_graph = False
        with ExitStack() as exits:
            has_drawn = exits.enter_context(undisturbed(self._objective.parameters))
            exits.enter_context(PLAIN_KERNELS)
            loss = self._call(points, exits)
            self.is_random |= has_drawn()
            if not self._has_graph:
                raise RuntimeError("Its gradient does not come from autograd.")
            gradients = [torch.zeros_like(x) if x.grad is None else x.grad for x in self._leaves]
            gradient = self.joined([own.to_dense() for own in gradients])
        sign = self._objective.sign
        return Sample(sign * loss, sign * gradient, sign * self._products)

    def _call(self, points: list[Tensor], exits: ExitStack) -> np.ndarray:
        with ExitStack() as modes:
            if self._objective.calls_backward:
                modes.enter_context(Interception(self._differentiate))
            if self._widens:
                self._leaves = [point.clone().requires_grad_() for point in points]
                widening = Widening(dict(zip(self._parameters, self._leaves, strict=True)))
                exits.callback(widening.release)
                modes.enter_context(widening)
            else:
                self._leaves = self._parameters
                for parameter, point in zip(self._parameters, points, strict=True):
                    exits.callback(setattr, parameter, "data", parameter.data)
                    parameter.data = point
            self._watch(modes)
            loss = self._objective.call_aside()
        if isinstance(loss, Tensor):
            if not self._has_graph and loss.requires_grad:
                self._differentiate(loss)
            loss = TorchOps.numbers(loss.detach())
        return np.array(loss, np.float64).reshape(self._count)

    def _watch(self, modes: ExitStack) -> None:
        """Enter any further mode, which sees the closure's own tensors."""

    def _require_stand_ins(self, loss: Tensor) -> None:
        if self._widens and set(self._parameters).intersection(leaves_among(graph_nodes(loss))):
            raise RuntimeError("It hands a parameter to code that cannot be run in float64.")

    def _differentiate(self, loss: Tensor) -> None:
        """Add the derivatives of one term of the loss, whose graph may then be freed."""
        self._has_graph, leaves, stacks = True, self._leaves, self._stacks
        self._require_stand_ins(loss)
        with torch.enable_grad():
            loss = loss.sum() if loss.dim() else loss
            gradients = torch.autograd.grad(
                loss, leaves, retain_graph=True, create_graph=bool(stacks), materialize_grads=True
            )
            dense = [gradient.to_dense() for gradient in gradients]
        for leaf, gradient in zip(leaves, dense, strict=True):
            leaf.grad = gradient.detach() + (0 if leaf.grad is None else leaf.grad)
        if stacks is not None:
            found = stacked_products(dense, leaves, stacks, Graph.of(loss))
            rows = join(found, len(found[0]) * self._count, torch.device("cpu"), torch.float64)
            self._products += rows.unflatten(0, (-1, self._count)).transpose(0, 1).numpy()
