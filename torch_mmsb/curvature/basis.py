"""A basis of the tangent space of all parameters, with what the manifolds add to the Hessian."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arrays.noise import SEED
from ..arrays.ops import TorchOps, as_complex, as_real
from ..manifolds.kernel import Kernel
from ..manifolds.registry import Path, follow, kernels_of, manifold_of
from ..manifolds.sphere import SphereKernel
from .charts import Chart, GradientChart, make_chart


class PointBases:
    """Orthonormal bases for the coordinates of the points of one chart.

    A block has the axes point, vector and real entry. A stack has the axis of the vectors first.

    Attributes:
        coordinates: The blocks of the bases.
    """

    def __init__(self, chart: Chart) -> None:
        self._chart, x = chart, chart.x
        width = math.prod(x.shape[x.dim() - chart.kernel.ndim :]) * (1 + x.is_complex())
        self._points = x.numel() * (1 + x.is_complex()) // width
        identity = torch.eye(width, dtype=x.real.dtype, device=x.device)
        projectors = self._apply(chart.project, identity.expand(self._points, -1, -1))
        dimension = round(float(projectors.diagonal(0, 1, 2).sum(1).nan_to_num().max()))
        draw = np.random.default_rng(SEED).random((dimension, width)) - 0.5
        self.coordinates = torch.linalg.qr((TorchOps.like(draw, identity) @ projectors).mT).Q.mT

    def lifted(self) -> np.ndarray:
        """The blocks of the basis vectors, as changes of the points' entries."""
        return TorchOps.numbers(self._apply(self._chart.lift, self.coordinates))

    def bend(self, gradient: Tensor) -> np.ndarray:
        """For each point, the manifold's part of the Hessian at this Euclidean gradient."""
        changes = self._apply(partial(self._chart.bend, covector=gradient), self.coordinates)
        return TorchOps.numbers(changes @ self.coordinates.mT)

    def _apply(self, function: Callable[[Tensor], Tensor], blocks: Tensor) -> Tensor:
        if not blocks.numel():
            return blocks
        x, rows = self._chart.x, blocks.transpose(0, 1)
        stack = (as_complex(rows) if x.is_complex() else rows).reshape(-1, *x.shape).contiguous()
        if isinstance(self._chart, GradientChart):  # A user's manifold may take no further axis.
            stack = torch.stack([function(vector) for vector in stack])
        else:
            stack = function(stack)
        return as_real(stack.resolve_conj().reshape(len(stack), self._points, -1)).transpose(0, 1)


class SphereBases:
    """The same for unit vectors, in closed form. That halves the time of a small measurement."""

    def __init__(self, x: Tensor) -> None:
        self._x = self._rows(x)

    def _rows(self, x: Tensor) -> np.ndarray:
        return TorchOps.numbers(as_real(x.resolve_conj())).reshape(
            -1, x.shape[-1] * (1 + x.is_complex())
        )

    def lifted(self) -> np.ndarray:
        """All rows but the first of the Householder reflection that takes x to the first axis."""
        x, v = self._x, self._x.copy()
        v[:, 0] += np.copysign(1.0, x[:, 0])
        return np.eye(x.shape[1])[1:] - x[:, 1:, None] * (v / abs(v[:, :1]))[:, None]

    def bend(self, gradient: Tensor) -> np.ndarray:
        pressure = -np.vecdot(self._x, self._rows(gradient))
        return pressure[:, None, None] * np.eye(self._x.shape[1] - 1)


class _Curved(NamedTuple):
    owner: int
    path: Path
    bases: PointBases | SphereBases
    columns: np.ndarray  # For each point, the numbers of its basis vectors.


class Basis:
    """The first axis of each array counts the problems, and the second the basis vectors.

    Attributes:
        directions: The vectors, as changes of the real entries of all parameters.
        is_entry: Flags the vectors that are plain entries of a parameter. It has only one axis.
        below: The least multiple of each vector that the bounds allow. It is 0 on a lower bound.
        above: The greatest such multiple.
    """

    def __init__(
        self, parameters: list[Tensor], points: list[Tensor], count: int, is_factored: bool
    ) -> None:
        self._count, self._is_factored, self._curved = count, is_factored, list[_Curved]()
        self._blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._rooms: list[tuple[np.ndarray, np.ndarray]] = []
        self._size, offset, flags = 0, 0, []
        for owner, (parameter, point) in enumerate(zip(parameters, points, strict=True)):
            numbers = torch.arange(point.numel(), device="cpu").view(point.shape)
            reals = 1 + point.is_complex()
            for kernel, path in kernels_of(manifold_of(parameter)):
                if not (x := follow(path, point).contiguous()).numel():
                    continue
                own = follow(path, numbers).reshape(count, -1)[0].numpy()
                entries = offset + (reals * own[:, None] + np.arange(reals)).ravel()
                columns = self._add(owner, path, kernel, x, entries)
                if kernel.has_edges:
                    held = follow(path, parameter.detach())
                    self._rooms.append((columns.ravel(), self._room(kernel, held)))
                flags += [not kernel.ndim and kernel.ambient_metric] * columns.size
            offset += reals * point.numel() // count
        self.is_entry = np.array(flags, bool)
        self.directions = np.zeros((count, self._size, offset))
        for columns, entries, blocks in self._blocks:
            self.directions[:, columns[:, :, None], entries[:, None]] = blocks
        self.below, self.above = np.full((2, count, self._size), np.inf) * [[[-1]], [[1]]]
        for columns, room in self._rooms:
            self.below[:, columns], self.above[:, columns] = room

    def _add(
        self, owner: int, path: Path, kernel: Kernel, x: Tensor, entries: np.ndarray
    ) -> np.ndarray:
        """Add the vectors of one part, and return their numbers."""
        bases: PointBases | SphereBases | None = None
        if kernel.ambient_metric and not kernel.ndim:
            blocks = np.ones((1, len(entries), 1, 1))
        elif kernel.has_edges:  # Each entry of a simplex grows at the cost of the largest.
            identity, largest = np.eye(x.shape[-1]), x.argmax(-1).cpu().numpy()
            blocks = identity - identity[largest.reshape(self._count, -1, 1)]
        else:
            is_sphere = type(kernel) is SphereKernel
            bases = (
                SphereBases(x)
                if is_sphere
                else PointBases(make_chart(kernel, x, self._is_factored))
            )
            blocks = self._by_problem(bases.lifted())
        _, points, dimension, width = blocks.shape
        columns = self._size + np.arange(points * dimension).reshape(points, dimension)
        self._size += columns.size
        self._blocks.append((columns, entries.reshape(points, width), blocks))
        if bases is not None:
            self._curved.append(_Curved(owner, path, bases, columns))
        return columns

    def _by_problem(self, blocks: np.ndarray) -> np.ndarray:
        return blocks.reshape(self._count, len(blocks) // self._count, *blocks.shape[1:])

    def _room(self, kernel: Kernel, x: Tensor) -> np.ndarray:
        """The distances to the bounds. An entry within rounding of a bound counts as on it."""
        room = torch.stack([bound - x for bound in kernel.bounds(x)])
        room *= room.abs() > torch.finfo(x.dtype).eps * (1 if kernel.ndim else x.abs())
        return TorchOps.numbers(room.reshape(2, self._count, -1))

    def bend(self, gradients: list[Tensor]) -> np.ndarray:
        """The manifolds' part of the Hessian, for these Euclidean gradients of the parameters."""
        matrix = np.zeros((self._count, self._size, self._size))
        for owner, path, bases, columns in self._curved:
            blocks = bases.bend(follow(path, gradients[owner].contiguous()).contiguous())
            matrix[:, columns[:, :, None], columns[:, None]] = self._by_problem(blocks)
        return matrix
