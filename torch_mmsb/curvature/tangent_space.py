"""The joint tangent space of all parameters. Its vectors are real, with a row for each problem."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..arrays.noise import SEED, normal_like
from ..arrays.rows import join, split
from ..manifolds.registry import Path, follow, kernels_of, manifold_of
from .charts import Chart, in_units, make_chart


class ChartedPart(NamedTuple):
    """The points of one parameter that one kernel serves, and their columns in a vector."""

    owner: int
    path: Path
    chart: Chart
    columns: slice
    width: int  # The number of columns for each point.

    def of(self, tensors: Sequence[Tensor]) -> Tensor:
        return follow(self.path, tensors[self.owner].contiguous()).contiguous()


class TangentSpace:
    """The tangent space at the parameters' present values.

    With `count` > 1, the first axis of each parameter counts independent problems.
    """

    def __init__(self, parameters: Sequence[Tensor], count: int = 1) -> None:
        self.count, self.size = count, 0
        self.points = [p.detach().clone(memory_format=torch.contiguous_format) for p in parameters]
        self.parts: list[ChartedPart] = []
        for owner, (parameter, point) in enumerate(zip(parameters, self.points, strict=True)):
            for kernel, path in kernels_of(manifold_of(parameter)):
                x = follow(path, point).contiguous()
                reals = 2 if x.is_complex() else 1
                columns = slice(self.size, self.size + reals * x.numel() // count)
                width = reals * math.prod(x.shape[x.dim() - kernel.ndim :])
                self.parts.append(ChartedPart(owner, path, make_chart(kernel, x), columns, width))
                self.size = columns.stop
        self.dtype = reduce(torch.promote_types, (point.real.dtype for point in self.points))
        self.device = self.points[0].device

    def moved(self, points: list[Tensor]) -> "TangentSpace":
        """The same coordinates at these points nearby."""
        space = copy.copy(self)
        space.points = points
        space.parts = [
            part._replace(chart=part.chart.moved(part.of(points))) for part in self.parts
        ]
        return space

    def in_units(self, change: Callable[[list[Tensor]], list[Tensor]]) -> "TangentSpace":
        """The same space, with each nearly singular covariance in the units of its variables.

        `change` gives the change of the Euclidean gradient along a change of the entries. Only that
        can tell a variance in small units from one that has collapsed.
        """
        space = copy.copy(self)
        space.parts = [
            part._replace(chart=in_units(part.chart, partial(self._own_change, change, part)))
            for part in self.parts
        ]
        return space

    def _own_change(
        self, change: Callable[[list[Tensor]], list[Tensor]], part: ChartedPart, step: Tensor
    ) -> Tensor:
        steps = [torch.zeros_like(point) for point in self.points]
        follow(part.path, steps[part.owner]).copy_(step)
        return part.of(change(steps))

    def on_edge(self) -> list[Tensor]:
        """For each parameter, the entries that the edge of their manifold holds."""
        masks = [torch.zeros_like(point, dtype=torch.bool) for point in self.points]
        for part in self.parts:
            follow(part.path, masks[part.owner]).copy_(part.chart.on_edge())
        return masks

    def shifted(self, w: Tensor) -> list[Tensor]:
        """The points plus a tangent vector, which leaves the manifold only to second order."""
        return [x + u for x, u in zip(self.points, self.lift(w), strict=True)]

    def lift(self, w: Tensor) -> list[Tensor]:
        """The tangent vector with these coordinates, as a tensor for each parameter."""
        tensors = [torch.empty_like(point) for point in self.points]
        for part, own in self._split(w):
            follow(part.path, tensors[part.owner]).copy_(part.chart.lift(own))
        return tensors

    def pull(self, covectors: Sequence[Tensor]) -> Tensor:
        """The coordinates of a Euclidean gradient, by the transpose of `lift`."""
        return self._join(part.chart.pull(part.of(covectors)) for part in self.parts)

    def project(self, w: Tensor) -> Tensor:
        return self._join(part.chart.project(own) for part, own in self._split(w))

    def bend(self, w: Tensor, covectors: Sequence[Tensor]) -> Tensor:
        """The derivative of `pull(covectors)` along `lift(w)`."""
        return self._join(part.chart.bend(own, part.of(covectors)) for part, own in self._split(w))

    def probes(self) -> Iterator[Tensor]:
        """Random vectors, the same ones at each call."""
        generator = torch.Generator("cpu").manual_seed(SEED + 1)
        like = torch.empty(self.count, self.size, dtype=self.dtype, device=self.device)
        while True:
            yield self.project(normal_like(like, generator))

    def lengths(self) -> Tensor:
        """For each column, its share of the chart's `length` at its point."""
        lengths = (
            part.chart.length.reshape(self.count, -1).repeat_interleave(part.width, 1)
            / part.width**0.5
            for part in self.parts
        )
        return self._join(lengths)

    def point_means(self, values: Tensor) -> Tensor:
        """Each column's value replaced by the mean over its point.

        Such a vector can scale coordinates without taking them off the tangent space.
        """
        means = torch.empty_like(values)
        for part in self.parts:
            points = values[:, part.columns].unflatten(1, (-1, part.width))
            means[:, part.columns] = points.mean(-1, keepdim=True).expand_as(points).flatten(1)
        return means

    def _split(self, w: Tensor) -> Iterator[tuple[ChartedPart, Tensor]]:
        pieces = split(w, [part.chart.x for part in self.parts], self.count)
        return zip(self.parts, map(Tensor.contiguous, pieces), strict=True)

    def _join(self, pieces: Iterable[Tensor]) -> Tensor:
        return join(pieces, self.count, self.device, self.dtype)
